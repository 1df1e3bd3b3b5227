// The first page: what is wrong, and then the queues, workers, projections and schedules.

import { get } from "../lib/api.js";
import { banner, code, empty, fill, h, heading, meter, problem, table, tag, time } from "../lib/dom.js";
import { counted, duration, number } from "../lib/format.js";
import { keepFresh, update } from "../lib/live.js";
import { findings, isOverdue, isPending } from "./findings.js";
import { card } from "./queue.js";

/** @type {number} */
const REFRESH_MILLIS = 2000;

/** @param {import("../lib/api.js").Visit} visit @returns {void} */
export function overview({ main, app, signal }) {
  const [notice, body] = [h("div"), h("div.overview", {}, h("p.muted", {}, "Counting…"))];
  fill(main, heading("Overview", "Whether anything is wrong, what waits, and who works on it."), notice, body);
  const reload = keepFresh(signal, notice, REFRESH_MILLIS, async (own) => {
    const all = await get("overview", {}, own);
    const queues = all.queues.length
      ? h("div.queues", {}, all.queues.map((queue) => card(queue, all, app.writes, reload)))
      : empty("No queues", "Every message is handled at once. ", code('#[as_message(transport = "async")]'), " queues one.");
    update(body, h("div.verdict", {}, verdict(all, app.registry)), h("h2", {}, "Queues"), queues, h("h2", {}, "Workers"), workers(all.workers),
      projections(all.projections), schedules(all.schedules, app.registry.schedules));
  });
}

/** @param {any} all @param {any} registry @returns {HTMLElement} */
function verdict(all, registry) {
  const found = findings(all, registry);
  if (!found.length) {
    return isPending(all) ? banner("plain", "Checking…", "Not every back end has answered yet.")
      : banner("good", "Nothing is wrong", "Every back end answers, no message has failed, and none has waited for long.");
  }
  return h(`section.card.findings.${found[0].tone}`, {},
    h("h2", { role: "status" }, `${counted(found.length, "thing")} ${found.length === 1 ? "needs" : "need"} attention`),
    h("ul", {}, found.map(({ tone, title, detail, href }) =>
      h(`li.${tone}`, {}, h("span.dot"), h("div.foreign", {}, h(href ? "a" : "strong", { href, "data-key": href }, title), detail && h("p.muted.clamp", { title: detail }, detail))))));
}

/** @param {{all: any[], error?: string}} list @returns {HTMLElement} */
function workers({ all, error, is_pending }) {
  if (is_pending) return h("p.muted", {}, "Reading…");
  if (error) return problem(error);
  if (!all.length) return empty("No worker is running", "Start one with the console's ", code("consume"), ". It shows here within seconds.");
  return table(["Worker.lead", "Transports", "Busy", "Up for.count", "Handled.count", "Retried.count", "Failed.count"], all.map((worker) => [
    [h("strong", {}, worker.host), h("span.muted", {}, ` pid ${worker.pid}`), (worker.stalls ?? []).map((stall) => h("p.foreign", {}, tag(stall.startsWith("stuck") ? "stuck" : "blocked", "bad"), stall.slice(stall.indexOf(":") + 1)))],
    h("span.tags", {}, worker.transports.map((name) => tag(name, "transport")), worker.more > 0 && tag(`+${worker.more}`)),
    [meter(worker.busy, worker.slots), `${worker.busy}\u00a0of\u00a0${worker.slots}`],
    duration(Math.max(1, Math.round(Date.now() / 1000 - worker.since))),
    ...[worker.handled, worker.retried, worker.failed].map(number),
  ]));
}

/** @param {{all: any[], error?: string}} list @returns {import("../lib/dom.js").Child} */
function projections({ all, error }) {
  const lag = ({ behind, error, failures }) => error === null
    ? (behind ? tag(`${counted(behind, "event")} behind`, "warn") : tag("caught up", "good"))
    : [tag(`${counted(behind, "event")} behind, after ${counted(failures, "failure")}`, "bad"), h("p.foreign", {}, error)];
  const rows = all.map((one) => [h("strong", {}, one.name), [meter(one.position, one.head), `${number(one.position)} of ${number(one.head)}`], lag(one)]);
  return (error || all.length > 0) && [h("h2", {}, "Projections"), error ? problem(error) : table(["Projection.lead", "Position", "Lag.wide"], rows)];
}

/** @param {{all: any[], error?: string}} list @param {any[]} wired in the same order @returns {import("../lib/dom.js").Child} */
function schedules({ all, error }, wired) {
  const rows = all.map((one, at) => [
    [h("strong", {}, wired[at].message), h("code.id", {}, one.name)],
    code(wired[at].when),
    one.last_run ? time(one.last_run) : h("span.muted", {}, "never"),
    [one.next_run ? [time(one.next_run), isOverdue(one) && [" ", tag("overdue", "warn")]] : h("span.muted", {}, "never"), one.error !== null && [" ", tag("failed", "bad"), h("p.foreign", {}, one.error)]],
  ]);
  return (error || all.length > 0) && [h("h2", {}, "Schedules"), error ? problem(error) : table(["Schedule.lead", "When", "Last run", "Next run"], rows)];
}
