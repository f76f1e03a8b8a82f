#!/usr/bin/env python3
"""usage: venv queue_buildbot.py HOST:PORT BINARY
Attaches a real Buildbot master and worker to the queue with packaging/buildbot-bridge.
Anyone must be a WRITER of the empty bucket `try`."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from checks import Json, arguments, eventually, expect, expect_fields

BRIDGE = Path(__file__).resolve().parents[2] / "packaging/buildbot-bridge"
CANCELLED = 6

MASTER = """
from buildbot.plugins import schedulers, steps, util, worker

seen = "%(prop:colour)s %(prop:size)s %(src::revision)s %(src::branch)s"
script = util.Interpolate("echo " + seen + " >{work}/seen; %(prop:script)s")
factory = util.BuildFactory([steps.ShellCommand(command=script)])
properties = [util.StringParameter(name="script"), util.IntParameter(name="size"), util.AnyPropertyParameter("any")]
BuildmasterConfig = dict(
    buildbotNetUsageData=None,
    buildbotURL="http://127.0.0.1:{web}/",
    protocols=dict(pb=dict(port="tcp:{workers}:interface=127.0.0.1")),
    workers=[worker.Worker("present", "secret"), worker.Worker("absent", "secret")],
    builders=[
        util.BuilderConfig(name="linux", workernames=["present"], factory=factory),
        util.BuilderConfig(name="stalled", workernames=["absent"], factory=factory),
    ],
    collapseRequests=False,
    schedulers=[schedulers.ForceScheduler(name="force", builderNames=["linux", "stalled"], properties=properties)],
    www=dict(
        port="tcp:{web}:interface=127.0.0.1",
        avatar_methods=[],
        auth=util.UserPasswordAuth(dict(bridge="password")),
        authz=util.Authz(
            allowRules=[util.ForceBuildEndpointMatcher(role="forcer")],
            roleMatchers=[util.RolesFromUsername(roles=["forcer"], usernames=["bridge"])],
        ),
    ),
)
"""


@contextmanager
def running(log: Path, *command: str | Path, **variables: str) -> Iterator[None]:
    with log.open("w") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output, env=os.environ | variables, cwd=log.parent)
    try:
        yield
    except BaseException:
        print(f"{log.name} ends:", *log.read_text().splitlines()[-25:], sep="\n", file=sys.stderr)
        raise
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


class Scenario:
    def __init__(self, address: str, binary: str, work: Path) -> None:
        self.cli, self.work = [str(Path(binary).resolve()), "queue", "--server", address], work
        with socket.create_server(("127.0.0.1", 0)) as web, socket.create_server(("127.0.0.1", 0)) as workers:
            self.web, self.workers = web.getsockname()[1], workers.getsockname()[1]
        self.master = f"http://127.0.0.1:{self.web}"

    def queue(self, *words: str) -> Json:
        return dict(json.loads(subprocess.check_output([*self.cli, *words, "--json"], timeout=60)))

    def put(self, builder: str, changes: object = None, **properties: object) -> str:
        parameters = json.dumps({"builder_name": builder, "properties": properties, "changes": changes})
        return str(self.queue("put", "--bucket", "try", "--parameters", parameters)["id"])

    def await_field(self, build: str, field: str, part: str) -> Json:
        def probe() -> Json | None:
            found = self.queue("get", build)
            return found if part in found.get(field, "") else None

        return eventually(f"{part} in the {field} of build {build}", probe)

    def outcome(self, build: str) -> Json:
        return self.await_field(build, "status", "COMPLETED")

    def buildbot(self, path: str, method: str = "") -> Any:
        body = json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": {}}).encode() if method else None
        request = urllib.request.Request(f"{self.master}/api/v2/{path}", body, {"Content-Type": "application/json"})
        with urllib.request.urlopen(request, timeout=60) as reply:
            return json.load(reply)

    def newest(self, kind: str) -> Json:
        return dict(self.buildbot(f"{kind}s?order=-{kind}id&limit=1")[f"{kind}s"][0])

    def has_worker(self) -> bool:
        try:
            return any(worker["connected_to"] for worker in self.buildbot("workers")["workers"])
        except OSError:
            return False

    def agent(self, password: str) -> Any:
        command = [*self.cli, "run", "--bucket", "try", "--", str(BRIDGE), "--master", self.master, "--poll", "0.2"]
        return running(self.work / "agent.log", *command, BUILDBOT_USER="bridge", BUILDBOT_PASSWORD=password)

    def start_buildbot(self, stack: ExitStack) -> None:
        master, worker = self.work / "master", self.work / "worker"
        master.mkdir()
        (master / "master.cfg").write_text(MASTER.format(work=self.work, web=self.web, workers=self.workers))
        subprocess.run(["buildbot", "create-master", "--quiet", master], check=True)
        joining = [f"127.0.0.1:{self.workers}", "present", "secret"]
        subprocess.run(["buildbot-worker", "create-worker", "--quiet", "--maxdelay=1", worker, *joining], check=True)
        for program, folder in [("buildbot", master), ("buildbot-worker", worker)]:
            stack.enter_context(running(folder / "twistd.log", program, "start", "--nodaemon", folder))
        eventually("Buildbot and its worker", self.has_worker)

    def results_come_back(self) -> None:
        changes = [{"revision": "older"}, {"revision": "c0ffee", "branch": "main"}]
        done = self.outcome(self.put("linux", changes, script="true", size=3, colour="red"))
        expect_fields(
            done, result="SUCCESS", url=f"{self.master}/#/builders/{self.newest('build')['builderid']}/builds/1"
        )
        expect("what the build saw", (self.work / "seen").read_text(), "red 3 c0ffee main\n")
        expect_fields(self.outcome(self.put("linux", script="false")), result="FAILURE", failure_reason="BUILD_FAILURE")

    def wrong_definitions_start_nothing(self) -> None:
        before = self.newest("buildrequest")
        for build, cause in [
            (self.put("windows"), "builder_name"),
            (self.put("linux", "c0ffee"), "changes"),
            (self.put("linux", colour="red", shape="round"), "shape"),
            (self.put("linux", size="large"), "size"),
        ]:
            done = self.outcome(build)
            expect_fields(done, failure_reason="INVALID_BUILD_DEFINITION")
            expect(f"{cause} in {done}", cause in done["result_details_json"], True)
        expect("the newest request", self.newest("buildrequest"), before)

    def cancelling_crosses(self, builder: str, side: str) -> None:
        marker = self.work / f"running-{side}"
        build = self.put(builder, script=f"touch {marker}; exec sleep 300")
        if builder == "linux":
            self.await_field(build, "url", "/builds/")
            eventually("the command to run", marker.exists)
        else:
            self.await_field(build, "url", "/buildrequests/")
        if side == "queue":
            self.queue("cancel", build)
        elif builder == "linux":
            self.buildbot(f"builds/{self.newest('build')['buildid']}", "stop")
        else:
            self.buildbot(f"buildrequests/{self.newest('buildrequest')['buildrequestid']}", "cancel")
        expect_fields(self.outcome(build), result="CANCELED")
        eventually("Buildbot to end the request", lambda: self.newest("buildrequest")["complete"])
        expect_fields(self.newest("buildrequest"), results=CANCELLED)

    def is_an_infra_failure(self, password: str, cause: str) -> None:
        with self.agent(password):
            done = self.outcome(self.put("linux", script="true"))
            expect_fields(done, failure_reason="INFRA_FAILURE")
            expect(f"{cause} in {done}", cause in done["result_details_json"], True)

    def run(self) -> None:
        with ExitStack() as stack:
            self.start_buildbot(stack)
            with self.agent("password"):
                self.results_come_back()
                self.wrong_definitions_start_nothing()
                for builder in ["linux", "stalled"]:
                    for side in ["queue", "buildbot"]:
                        self.cancelling_crosses(builder, side)
            self.is_an_infra_failure("wrong", "answered 401")
        self.is_an_infra_failure("password", "cannot reach")


if __name__ == "__main__":
    address, binary = arguments(__doc__, 2)
    with tempfile.TemporaryDirectory() as folder:
        Scenario(address, binary, Path(folder)).run()
    print("PASS queue_buildbot.py: results came back, and cancellations crossed both ways")
