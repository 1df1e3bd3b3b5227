// The card of one queue: its state, its counts and its backlog over time.

import { post } from "../lib/api.js";
import { action, confirmed, h, link, problem, tag } from "../lib/dom.js";
import { duration, number } from "../lib/format.js";
import { chart } from "./chart.js";
import { failuresOf } from "./findings.js";

/** @param {any} queue @param {any} overview @param {boolean} mayWrite @param {() => unknown} changed @returns {HTMLElement} */
export function card(queue, { queues, history }, mayWrite, changed) {
  const { name, count, holds_failures } = queue;
  const failed = failuresOf(queue, queues);
  const kind = holds_failures ? "failure transport" : queue.is_topic ? "topic" : queue.workflow && "workflow";
  return h("section.card.queue", {},
    h("header", {}, h("h2", {}, name), h("span.tags", {}, kind && tag(kind), states(queue, failed)), mayWrite && !holds_failures && pauseButton(queue, changed)),
    h("code.muted.dsn", { title: queue.dsn }, queue.dsn),
    !count ? h("p.muted", {}, "Counting…") : count.error ? problem(count.error) : figures(queue, failed),
    holds_failures
      ? h("p.muted", {}, "It keeps the messages that have failed in other transports.")
      : chart(history.map(([at, waiting]) => [at, Object.hasOwn(waiting, name) ? waiting[name] : undefined])));
}

/** @param {any} queue @param {number | undefined} failed @returns {import("../lib/dom.js").Child} */
function states({ count, paused, holds_failures }, failed) {
  if (count?.error) return tag("unreachable", "bad");
  if (!count || holds_failures) return null;
  const all = [
    failed > 0 && tag(`${number(failed)} failed`, "bad"),
    paused && tag("paused", "warn"),
    count.outbox > 0 && tag(`${number(count.outbox)} in the outbox`, "warn"),
    count.ready > 0 && tag(count.oldest_seconds === null ? "messages wait" : `oldest: ${duration(count.oldest_seconds)}`, "warn"),
  ];
  return all.some(Boolean) ? all : tag(count.delayed ? "nothing is due" : "nothing waits", "good");
}

/** @param {any} queue @param {() => unknown} changed @returns {HTMLElement} */
function pauseButton({ name, paused }, changed) {
  const toggle = async () => {
    const detail = "Its workers finish what they have begun, and take nothing more until it is resumed. Senders go on.";
    if (!paused && !(await confirmed(`Pause ${name}?`, detail, "Pause", "primary"))) return;
    await post("pause", { transport: name, paused: !paused });
    await changed();
  };
  const button = action(paused ? "Resume" : "Pause", name, toggle);
  button.ariaLabel = `${button.textContent} ${name}`;
  return button;
}

/** @param {any} queue @param {number | undefined} failed @returns {HTMLElement} */
function figures({ name, count, holds_failures }, failed) {
  const waiting = [["Ready", "ready", count.ready], ["In flight", "running", count.in_flight], ["Delayed", "delayed", count.delayed], ["Outbox", "outbox", count.outbox]]
    .filter(([, , value]) => value !== undefined && !holds_failures)
    .map(([label, state, value]) => [label, value ? h("a", { href: link("waiting", { transport: name, state }), "aria-label": `${value} ${state} in ${name}` }, number(value)) : "0"]);
  const href = link("failed", { transport: name });
  const failures = failed === undefined ? h("a", { href, "aria-label": `The failures of ${name}` }, "…")
    : failed ? h("a.alarm", { href, "aria-label": `${failed} failed in ${name}` }, number(failed)) : "0";
  return h("dl.figures", {}, [...waiting, ["Failed", failures]].map(([label, value]) => h("div", {}, h("dt", {}, label), h("dd", {}, value))));
}
