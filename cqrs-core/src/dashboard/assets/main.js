// Shows the page that the URL's fragment names.

import { get } from "./lib/api.js";
import { fill, problem } from "./lib/dom.js";
import { failed } from "./messages/failed.js";
import { message } from "./messages/message.js";
import { waiting } from "./messages/waiting.js";
import { overview } from "./overview/overview.js";
import { job, jobs } from "./pages/jobs.js";
import { profiler } from "./pages/profiler.js";
import { topics } from "./pages/topics.js";
import { workflow, workflows } from "./pages/workflows.js";
import { graph } from "./wiring/graph.js";
import { registry } from "./wiring/registry.js";

/** @type {Map<string, (visit: import("./lib/api.js").Visit) => unknown>} */
const pages = new Map(Object.entries({ queues: overview, failed, waiting, message, jobs, job, workflows, workflow, topics, registry, graph, profiler }));
/** The tab under which the page of a single thing belongs. @type {Record<string, string>} */
const TABS = { job: "jobs", workflow: "workflows" };
/** @type {HTMLElement} */
const main = document.querySelector("main");
/** @type {AbortController} */
let visit = new AbortController();

/** @returns {Promise<void>} */
async function show() {
  visit.abort();
  const { signal } = (visit = new AbortController());
  const [path, query] = location.hash.slice(2).split(/\?(.*)/s);
  const name = pages.has(path) ? path : "queues";
  try {
    const app = await get("app", {}, signal);
    document.title = `Message · ${app.program}`;
    for (const tab of document.querySelectorAll("nav a")) {
      tab.ariaCurrent = tab.hash === `#/${TABS[name] ?? name}` ? "page" : null;
      if (tab.ariaCurrent) document.title = `${tab.textContent} · ${app.program}`;
    }
    fill(document.getElementById("program"), app.program);
    fill(document.getElementById("mode"), app.writes ? "Writes allowed" : "Read-only").hidden = false;
    await pages.get(name)({ main, app, parameters: new URLSearchParams(query), signal });
  } catch (error) {
    if (!signal.aborted) fill(main, problem(error.message));
  }
}

addEventListener("hashchange", () => {
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
  show();
});
show();
