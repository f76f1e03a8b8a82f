// The pages work without this. It shows times in the reader's zone, and keeps the list and a running build's page current.
"use strict";

const PERIOD_MS = 1500;
const FOCUSABLE = "a, button, input, select, textarea, [tabindex]";

function localiseTimes(root) {
  for (const element of root.querySelectorAll("time[datetime]")) {
    element.title = element.dateTime;
    element.textContent = new Date(element.dateTime).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });
  }
}

const isAtEnd = (log) => log.scrollHeight - log.scrollTop - log.clientHeight < 40;

// A log follows its end, unless the reader has scrolled away from that.
function scrollLogs(root, places = []) {
  root.querySelectorAll(".console").forEach((log, index) => (log.scrollTop = places[index] ?? log.scrollHeight));
}

function replaceMain(fresh) {
  const main = document.querySelector("main");
  const places = [...main.querySelectorAll(".console")].map((log) => (isAtEnd(log) ? undefined : log.scrollTop));
  const focused = [...main.querySelectorAll(FOCUSABLE)].indexOf(document.activeElement);
  localiseTimes(fresh);
  main.replaceWith(fresh);
  scrollLogs(fresh, places);
  fresh.querySelectorAll(FOCUSABLE)[focused]?.focus({ preventScroll: true });
}

const hasTyped = () => [...document.querySelectorAll("input")].some((field) => field.value !== field.defaultValue);
const isBusy = () =>
  document.hidden || !getSelection().isCollapsed || document.activeElement.matches("input, select") || hasTyped();

async function follow(shown) {
  while (document.querySelector("main[data-live]")) {
    await new Promise((resolve) => setTimeout(resolve, PERIOD_MS));
    const reply = isBusy() ? null : await fetch(location.href).catch(() => null);
    const text = reply?.ok ? await reply.text().catch(() => "") : "";
    const fresh = new DOMParser().parseFromString(text, "text/html").querySelector("main");
    if (fresh && fresh.outerHTML !== shown && !isBusy()) {
      shown = fresh.outerHTML;
      replaceMain(fresh);
    }
  }
}

document.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) event.target.form?.requestSubmit();
});
follow(document.querySelector("main").outerHTML);
localiseTimes(document);
scrollLogs(document);
