#!/usr/bin/env python3
"""usage: venv browser.py BINARY
Starts a daemon that admits no anonymous caller, and uses its pages with headless Chromium during a real Bazel build.
It needs `chromium` and `chromedriver` on the path. SCREENSHOTS names a folder for a picture of each page."""

import base64
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import urllib.error
import urllib.request
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from checks import Json, eventually, expect

RUN = str(Path(__file__).with_name("run"))
PHONE_WIDTH = 360
PAGES = ("builds", "trends", "queue", "partitions", "system", "setup", "sign-in")
TABS = ("misses", "lookups", "targets", "tests", "log", "details")
# WebDriver's codes for keys.
TAB, ENTER, CONTROL = "\ue004", "\ue007", "\ue009"
SETTINGS = """
auth.anonymous = []
execution.prices.compute = { currency = "EUR", per_second = 0.25 }
queue.buckets = [{ name = "try", acls = [{ role = "WRITER", group = "*" }] }]
"""
# The first two run on the client, each until its gate opens.
BUILD = """
WAIT = "until [ -e WORK/%s ]; do sleep 0.1; done; "
genrule(name = "first", outs = ["first.txt"], cmd = WAIT % "gate1" + "echo the kiln is hot; touch $@", local = True)
genrule(name = "second", srcs = [":first"], outs = ["second.txt"], cmd = WAIT % "gate2" + "touch $@", local = True)
genrule(
    name = "glaze_with_a_name_that_is_much_too_long_for_the_screen_of_a_phone",
    srcs = ["recipes/celadon.txt"],
    outs = ["glaze.txt"],
    cmd = "cp $< $@; echo '<b>mixed</b>' >&2",
)
"""


@contextmanager
def running(command: list[str], log: Path, folder: Path) -> Iterator["subprocess.Popen[bytes]"]:
    with log.open("w") as output:
        process = subprocess.Popen(command, cwd=folder, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        yield process
    except BaseException:
        print(f"{log.name} ends:", *log.read_text().splitlines()[-15:], sep="\n", file=sys.stderr)
        raise
    finally:
        process.terminate()
        process.wait(60)


def logged(log: Path, pattern: str) -> str:
    return eventually(f"{pattern} in {log}", lambda: re.search(pattern, log.read_text()))[1]


def installed(program: str) -> str:
    return shutil.which(program) or sys.exit(f"there is no {program}; Debian has chromium and chromium-driver")


class Browser:
    """A client of the W3C WebDriver protocol."""

    def __init__(self, port: str, profile: Path) -> None:
        flags = [
            *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
            *("--disable-component-update", "--disable-sync", "--disable-dev-shm-usage", "--no-proxy-server"),
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--window-size=1200,900",
            f"--user-data-dir={profile}",
            *(["--no-sandbox"] if os.geteuid() == 0 else []),
        ]
        options = {"binary": installed("chromium"), "args": flags}
        wanted = {"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "ALL"}}
        self.url = f"http://127.0.0.1:{port}/session"
        self.url += "/" + self.call("", {"capabilities": {"alwaysMatch": wanted}})["sessionId"]

    def call(self, path: str, body: Json | None = None, method: str | None = None) -> Any:
        request = urllib.request.Request(self.url + path, None if body is None else json.dumps(body).encode())
        request.method = method or request.get_method()
        try:
            with urllib.request.urlopen(request, timeout=120) as reply:
                return json.load(reply)["value"]
        except urllib.error.HTTPError as error:
            raise AssertionError(f"{path} {body}: {json.load(error)['value']['message']}") from None

    def value(self, expression: str) -> Any:
        return self.call("/execute/sync", {"script": f"return {expression}", "args": []})

    def open(self, url: str) -> None:
        self.call("/url", {"url": url})

    def text(self, selector: str) -> str:
        return str(self.value(f"document.querySelector({selector!r})?.textContent ?? ''"))

    def wait_for(self, selector: str, text: str) -> None:
        eventually(f"{text!r} in {selector}", lambda: text in self.text(selector))

    def click(self, text: str) -> None:
        (element,) = self.call("/element", {"using": "partial link text", "value": text}).values()
        self.call(f"/element/{element}/click", {})

    def press(self, *chords: str) -> None:
        """Each chord's keys go down together."""
        steps = [{"type": kind, "value": key} for chord in chords for kind in ("keyDown", "keyUp") for key in chord]
        self.call("/actions", {"actions": [{"type": "key", "id": "keys", "actions": steps}]})

    def tab_to(self, selector: str) -> None:
        for _ in range(60):
            self.press(TAB)
            if self.value(f"document.activeElement.matches({selector!r})"):
                outline = self.value("getComputedStyle(document.activeElement).outlineStyle")
                expect(f"whether the focus shows on {selector}", outline != "none", True)
                return
        raise AssertionError(f"the Tab key does not reach {selector}")

    def complaints(self) -> list[str]:
        """Since the last call. Breaches of the content security policy are among them."""
        entries = self.call("/se/log", {"type": "browser"})
        return [entry["message"] for entry in entries if entry["level"] in ("WARNING", "SEVERE")]


@contextmanager
def bazel_build(work: Path, settings: str, invocation: str) -> Iterator["subprocess.Popen[bytes]"]:
    project = work / "project"
    files = {
        "project/BUILD": BUILD.replace("WORK", str(work)),
        "project/recipes/celadon.txt": "feldspar and ash\n",
        "project/MODULE.bazel": "module(name = 'scenario')",
        "project/WORKSPACE.bzlmod": "",
        "project/.bazelrc": settings,
        "registry/empty": "",
    }
    flags = [f"--registry=file://{work}/registry", "--repository_disable_download", "--lockfile_mode=off"]
    for module in ("apple_support", "buildozer", "protobuf", "zlib"):
        files[f"{module}/MODULE.bazel"] = f"module(name = '{module}')"
        flags.append(f"--override_module={module}={work / module}")
    for name, content in files.items():
        (work / name).parent.mkdir(parents=True, exist_ok=True)
        (work / name).write_text(content)
    bazel = [RUN, "bazel", "--batch", "--nohome_rc", f"--output_user_root={work}/user"]
    bazel += ["--host_jvm_args=-XX:TieredStopAtLevel=1", "--host_jvm_args=-XX:+UseSerialGC"]
    flags += [f"--invocation_id={invocation}", "--color=yes", "--jobs=4"]
    with running([*bazel, "build", "//...", *flags], work / "bazel.log", project) as build:
        try:
            yield build
        finally:
            for gate in ("gate1", "gate2"):
                (work / gate).touch()


def sign_in(browser: Browser, site: str, token: str) -> None:
    browser.open(f"{site}/ui/builds")
    expect("a stranger's page", browser.text("h1"), "Sign in")
    expect("complaints but for the 401", [it for it in browser.complaints() if "401" not in it], [])
    eventually("the field to have the focus", lambda: browser.value("document.activeElement.name == 'token'"))
    browser.press(*token, ENTER)
    browser.wait_for("main", f"--bes_results_url={site}/invocations")
    expect("what scripts see of the cookie", browser.value("document.cookie"), "")


def watch(browser: Browser, site: str, work: Path, invocation: str) -> None:
    """The pages must change without being loaded again."""
    browser.wait_for("main .badge", "running")
    browser.open(f"{site}/invocations/{invocation}/log")
    browser.value("window.isSame = true")
    browser.wait_for(".console", "Invocation ID")
    expect("whether the log is ahead of the build", "the kiln is hot" in browser.text(".console"), False)
    (work / "gate1").touch()
    browser.wait_for(".console", "the kiln is hot")
    expect("the status", browser.text(".badge"), "running")
    (work / "gate2").touch()
    browser.wait_for(".console", "Build completed successfully")
    browser.wait_for("main:not([data-live]) .badge", "succeeded")
    expect("whether it is the same page", browser.value("window.isSame"), True)
    colours = browser.value(
        "['.console', '.console .c2'].map(it => getComputedStyle(document.querySelector(it)).color)"
    )
    expect("the colours of plain text and INFO", len(set(colours)), 2)


def click_through(browser: Browser, site: str) -> list[str]:
    """From the list to an input of an action. Returns the pages on the way."""
    browser.open(site)
    visited = []
    for link, selector, text in [
        ("bazel build //...", "main", "Timeline"),
        ("Executions", "tbody", "succeeded"),
        ("//:glaze", ".console", "<b>mixed</b>"),
        ("recipes/", "h1", "recipes/"),
        ("celadon.txt", ".console", "feldspar and ash"),
    ]:
        browser.click(link)
        browser.wait_for(selector, text)
        visited.append(browser.value("location.href"))
    return visited


def use_keys(browser: Browser, site: str) -> None:
    browser.open(site)
    browser.press(TAB, ENTER, TAB)
    expect("where the link that skips leads", browser.value("document.activeElement.name"), "user")
    for target, selector, text in [
        ("tbody a[href^='/invocations/']", "h1", "bazel build"),
        (".tabs a[href$='/actions']", "tbody", "succeeded"),
        ("tbody a", "h1", "Genrule"),
        ("a[href='/ui/sql']", "h1", "SQL"),
    ]:
        browser.tab_to(target)
        browser.press(ENTER)
        browser.wait_for(selector, text)
    browser.tab_to("textarea")
    browser.press(*"select 'kiln' || count(1) from actions", CONTROL + ENTER)
    browser.wait_for("tbody", "kiln1")


def fit_a_phone(browser: Browser, urls: list[str]) -> None:
    screen = {"width": PHONE_WIDTH, "height": 740, "deviceScaleFactor": 1, "mobile": True}
    browser.call("/goog/cdp/execute", {"cmd": "Emulation.setDeviceMetricsOverride", "params": screen})
    widths = {}
    for number, url in enumerate(urls):
        browser.open(url)
        widths[url] = browser.value("document.documentElement.scrollWidth")
        if folder := os.environ.get("SCREENSHOTS"):
            Path(folder, f"{number:02}.png").write_bytes(base64.b64decode(browser.call("/screenshot")))
    expect("pages of another width", {url: width for url, width in widths.items() if width != PHONE_WIDTH}, {})


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    binary, invocation = Path(sys.argv[1]).resolve(), str(uuid.uuid4())
    os.environ["CLIENTS_BIND"] = f"{binary.parent}:{os.environ.get('CLIENTS_BIND', '')}"
    with ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="browser.", dir="/tmp")))
        (work / "settings.toml").write_text(SETTINGS)
        serve = [RUN, str(binary), "serve", "--config=settings.toml", "--data-dir=data", "--listen=127.0.0.1:0"]
        daemon = stack.enter_context(running([*serve, "--log-format=json"], work / "daemon.log", work))
        driver = ["env", f"HOME={work}", installed("chromedriver"), "--port=0"]
        stack.enter_context(running(driver, work / "driver.log", work))
        browser = Browser(logged(work / "driver.log", r"successfully on port (\d+)"), work / "profile")
        stack.callback(browser.call, "", method="DELETE")
        address = logged(work / "daemon.log", r'(?s)"address":"(127[.:\d]+)".*"ready"')
        site = f"http://{address}"

        def ask(*arguments: str, server: str = f"unix:{work}/data/admin.sock") -> str:
            return subprocess.check_output([binary, *arguments, "--server", server], cwd=work, text=True)

        sign_in(browser, site, ask("token", "create", "priya", "--allow=read").strip())
        (work / "token").write_text(ask("token", "create", "bazel", "--allow=write,execute"))
        settings = ask("setup", "bazel", "--execute", "--token-file=token", server=address)
        with bazel_build(work, settings, invocation) as build:
            watch(browser, site, work, invocation)
            expect("Bazel's exit status", build.wait(120), 0)
        urls = click_through(browser, site)
        use_keys(browser, site)

        queued = json.loads(ask("queue", "put", "--bucket=try", "--tag", f"buildset:{'long' * 30}", "--json"))["id"]
        urls += [browser.value("location.href"), f"{site}/ui/queue/{queued}"]
        urls += [f"{site}/ui/{page}" for page in PAGES] + [f"{site}/invocations/{invocation}/{tab}" for tab in TABS]
        fit_a_phone(browser, urls)
        expect("the browser's complaints", browser.complaints(), [])

        browser.open(site)
        browser.tab_to("form.account button")
        browser.press(ENTER)
        browser.wait_for("h1", "Sign in")
        browser.open(site)
        expect("the page after signing out", browser.text("h1"), "Sign in")
        expect("the daemon", (daemon.poll(), "panicked at" in (work / "daemon.log").read_text()), (None, False))
    print("PASS browser.py: signed in, followed a build, and reached its action by mouse and by keyboard")


if __name__ == "__main__":
    main()
