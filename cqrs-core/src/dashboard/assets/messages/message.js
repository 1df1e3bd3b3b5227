// One message, with its payload and its errors. The page follows it through a retry to its end.

import { get, post } from "../lib/api.js";
import { action, banner, code, confirmed, facts, fill, h, heading, link, payload, readOnly, tag, time } from "../lib/dom.js";
import { counted, moment, number } from "../lib/format.js";
import { keepFresh, update } from "../lib/live.js";
import { OBSTACLES, idleMillis, warnings } from "./cells.js";
import { waitingActions } from "./waiting.js";

/** @type {number} */
const REFRESH_MILLIS = 1000;

/** @param {import("../lib/api.js").Visit} visit @returns {void} */
export function message({ main, app, parameters, signal }) {
  const query = Object.fromEntries(parameters);
  /** The copies as they were last seen, which stay on screen once the message is gone. @type {any[]} */
  let seen = [];
  /** What the visitor has last done to it. @type {string | undefined} */
  let lastChange;
  const [notice, body] = [h("div"), h("div", {}, h("p.muted", {}, "Looking for it…"))];
  fill(main, notice, body);

  const done = (change) => ((lastChange = change), reload());
  const reload = keepFresh(signal, notice, REFRESH_MILLIS, async (own) => {
    const began = performance.now();
    const found = await get("message", query, own);
    const isGone = !found.copies.length;
    seen = isGone ? seen : found.copies;
    if (found.copies.length === 1 && query.transport) Object.assign(query, seen[0].place);
    const shown = seen.map((copy) => h("section.single", {},
      heading(copy.name, code(copy.id), !isGone && (app.writes ? actions(copy, done) : readOnly("change it"))),
      isGone ? gone(found, lastChange) : state(copy), details(copy)));
    update(body, h("div", {}, warnings(found.unread)), shown.length ? shown : [heading("Message", code(query.id)), gone(found, lastChange)]);
    return idleMillis(found.unread, began);
  });
}

/** @param {any} copy @param {(change: string) => unknown} done @returns {import("../lib/dom.js").Child} */
function actions(copy, done) {
  if (copy.state !== "failed") return waitingActions(copy, copy.state, done);
  const change = (verb) => async () => {
    if (verb === "remove" && !(await confirmed("Remove this message?", "This cannot be undone.", "Remove", "danger"))) return;
    await post(`failed/${verb}/one`, copy.place);
    await done(verb);
  };
  const key = JSON.stringify(copy.place);
  return [action("Retry", key, change("retry"), "primary"), action("Remove", key, change("remove"), "danger")];
}

/** @param {any} copy @returns {HTMLElement} */
function state({ state, replays, attempts, errors, transport, time, obstacle }) {
  const error = errors.at(-1) && h("span.foreign.clamp", {}, errors.at(-1).causes.join(": "));
  const queue = h("a", { href: link("waiting", { transport, state }) }, transport);
  switch (state) {
    case "failed":
      return banner("bad", replays ? `It has failed again, after ${replays === 1 ? "a retry" : `${replays} retries`} by an operator` : `It has failed for good, after ${counted(attempts, "attempt")}`, error);
    case "running":
      return banner("command", "A worker is handling it");
    case "delayed":
      return banner("warn", `It waits until ${moment(time)}`, ["In ", queue, ". ", error && ["Its last attempt has failed: ", error]]);
    case "outbox":
      return banner("warn", "It waits in the outbox", ["It has committed, and has yet to be relayed to ", queue, "."]);
    default:
      return banner("warn", "It waits for a worker", ["In ", queue, obstacle ? `, ${OBSTACLES[obstacle]}.` : "."]);
  }
}

/** @param {{unread: unknown[], unlisted: string[]}} found @param {string | undefined} lastChange @returns {HTMLElement} */
function gone({ unread, unlisted }, lastChange) {
  if (lastChange === "remove" || lastChange === "withdraw") return banner("plain", `It has been ${lastChange === "remove" ? "removed" : "withdrawn"}`);
  if (unread.length) return banner("warn", "It was not found", "It may be among those that could not be read.");
  if (unlisted.length) {
    return banner("plain", lastChange ? "It is back in its queue, and has not failed again so far" : "It is not among the failed messages",
      `The queue of ${unlisted.join(", ")} cannot be browsed, so it may still wait there. If it fails, it will show here.`);
  }
  return lastChange
    ? banner("good", "It has been handled", "It has left its queue, and has not failed again.")
    : banner("plain", "No queue and no failure store has it", "It has been handled, or somebody has removed it.");
}

/** @param {any} message @returns {HTMLElement} */
function details(message) {
  const { "X-Cqrs-History": _, ...headers } = message.headers;
  const stamps = Object.entries(headers).filter(([name]) => name.startsWith("X-Cqrs-Stamp-"));
  const text = message.payload ?? message.payload_hex;
  return h("div.columns", {},
    h("div.card.padded", {},
      h("h3", {}, message.payload === undefined ? "Payload, in hexadecimal" : "Payload"),
      payload(text, ["The console's ", code("failed show ID --format json"), " has all of a failed message."]),
      facts([
        ["Transport", tag(message.transport, "transport")],
        ["Stored in", message.stored_in !== message.transport && tag(message.stored_in, "transport")],
        ["Failed attempts", number(message.attempts)],
        ["Succeeded in", message.succeeded.length > 0 && message.succeeded.map((name) => h("p", {}, code(name)))],
        ["Job", message.job && h("a", { href: link("job", { id: message.job }) }, message.job)],
        ...stamps.map(([name, value]) => [`Stamp ${name.slice("X-Cqrs-Stamp-".length)}`, code(value)]),
      ]),
      h("details", {}, h("summary", {}, "Headers"), facts(Object.entries(headers).map(([name, value]) => [name, code(value)])))),
    h("div.card.padded", {},
      h("h3", {}, "Errors, newest first"),
      message.errors.length ? message.errors.toReversed().map((error) =>
        h("div.error", {},
          h("p.muted", {}, `Attempt ${error.attempt}, `, time(error.at), error.handler && [", in ", code(error.handler)]),
          h("pre", {}, error.causes.join("\ncaused by: ")))) : h("p.muted", {}, "None is recorded.")));
}
