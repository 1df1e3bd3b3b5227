// The messages that wait in one queue, and the actions on them.

import { post } from "../lib/api.js";
import { action, code, confirmed, empty, fill, h, heading, link, readOnly, table, tabs, tag, time } from "../lib/dom.js";
import { number } from "../lib/format.js";
import { keepFresh, update } from "../lib/live.js";
import { go, pager, rowRange } from "../lib/paging.js";
import { OBSTACLES, content, readPage, searching, title, warnings } from "./cells.js";

/** For each state: its tab, the heading of its times, and what to say if it has no message. @type {Record<string, string[]>} */
const STATES = {
  ready: ["Ready", "Due since", "No message waits for a worker."],
  delayed: ["Delayed", "Due at", "No message waits for its time or for its next attempt."],
  running: ["In flight", "Due since", "No worker holds a message."],
  outbox: ["Outbox", "Due since", "Every message that has committed is with the transport."],
};
/** @type {number} */
const REFRESH_MILLIS = 2000;

/** The buttons for a waiting message.
 * @param {any} message @param {string} state @param {(change: string) => unknown} done @returns {import("../lib/dom.js").Child} */
export function waitingActions({ place, name, is_changeable }, state, done) {
  const key = JSON.stringify(place);
  const withdraw = async () => {
    const detail = `Its id is ${place.id}. It will not be handled, and if it is a job, that is cancelled. This cannot be undone.`;
    if (!(await confirmed(`Withdraw this ${name}?`, detail, "Withdraw", "danger"))) return;
    await post("waiting/withdraw", place);
    done("withdraw");
    return "Withdrew it.";
  };
  const run = () => post("waiting/run", place).then(() => (done("run"), "It is due now."));
  return is_changeable && [state === "delayed" && action("Run now", key, run), action("Withdraw", key, withdraw, "danger")];
}

/** @param {import("../lib/api.js").Visit} visit @returns {void} */
export function waiting({ main, app, parameters, signal }) {
  const lead = "What a queue holds, in about the order in which workers will take it.";
  const queue = app.queues.find(({ name }) => name === parameters.get("transport")) ?? (parameters.get("transport") ? undefined : app.queues[0]);
  if (!queue) {
    const absent = app.queues.length ? empty("No such queue", h("a", { href: link("waiting") }, "Show those that the app has"))
      : empty("No queues", "Every message is handled at once. ", code('#[as_message(transport = "async")]'), " queues one.");
    return void fill(main, heading("Waiting messages", lead), absent);
  }
  const state = Object.hasOwn(STATES, parameters.get("state")) ? parameters.get("state") : "ready";
  /** @type {Record<string, string | undefined>} */
  const query = { transport: queue.name, state, ...Object.fromEntries(["text", "after", "from"].map((key) => [key, parameters.get(key) || undefined])) };
  /** @type {import("./cells.js").Page | undefined} */
  let page;

  const label = "Search payloads, stamps and errors";
  const choose = (event) => (location.hash = link("waiting", { transport: event.target.value, state, text: query.text }));
  const submit = (event) => {
    event.preventDefault();
    Object.assign(query, { text: form.elements.text.value.trim() || undefined, after: undefined, from: undefined });
    go(link("waiting", query));
    startOver();
  };
  const form = h("form.filter", { role: "search", submit },
    h("input", { type: "search", name: "text", value: query.text, placeholder: label, "aria-label": label }),
    h("select", { "aria-label": "Queue", change: choose }, app.queues.map(({ name }) => h("option", { selected: name === queue.name }, name))),
    h("button", {}, "Search"));
  const [notice, list, paging] = [h("div"), h("div"), pager("waiting", query, startOver)];
  fill(main, heading("Waiting messages", lead, !app.writes && readOnly("run or withdraw")), form, notice, list, paging.element);

  /** @returns {import("../lib/dom.js").Child} */
  function rows() {
    if (!queue.states.includes(state)) {
      return queue.list === "undivided"
        ? empty("All are under Ready", "This back end does not tell the state of a message.")
        : empty("This queue cannot be browsed", "Its back end shows a message only by taking it, which would keep it from the workers. The overview has its counts.");
    }
    if (!page) return h("p.muted", {}, "Reading…");
    if (!page.rows.length) {
      return page.isComplete && !page.unread.length && (query.text ? empty("Nothing matches", "No message here fits this search.") : empty("No messages", STATES[state][2]));
    }
    const hasActions = app.writes && page.rows.some((row) => row.is_changeable);
    return table(["Message.lead", "Payload.half", "Last error.half", `${STATES[state][1]}.when`, ...(hasActions ? [".actions"] : [])], page.rows.map((row) => [
      title(row), content(row),
      row.error === null ? h("span.muted", {}, "none") : [h("span.foreign.clamp", {}, row.error), h("span.muted.small", {}, `attempt ${number(row.attempts)}`)],
      [time(row.time), row.obstacle && h("p", {}, tag(OBSTACLES[row.obstacle]))],
      ...(hasActions ? [h("div.tools", {}, waitingActions(row, state, reload))] : []),
    ]));
  }

  /** @returns {void} */
  function draw() {
    const offered = Object.keys(STATES).filter((it) => it === "ready" || queue.states.includes(it));
    update(list, tabs(offered.map((it) => [STATES[it][0], link("waiting", { transport: queue.name, state: it, text: query.text }), it === state])),
      h("div", {}, warnings(page?.unread ?? [])), rows(), page && searching(page));
    const length = page?.rows.length ?? 0;
    paging.show(rowRange(query, length), page?.isComplete ? page.next : null, length);
  }

  /** @returns {void} */
  function startOver() {
    page = undefined;
    draw();
    reload();
  }

  const reload = !queue.states.includes(state) ? () => {} : keepFresh(signal, notice, REFRESH_MILLIS, (own) =>
    readPage("waiting", query, own, (read) => {
      if (read.isComplete || !page?.isComplete) page = read;
      draw();
    }));
  draw();
}
