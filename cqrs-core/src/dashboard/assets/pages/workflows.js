// The instances of workflows, and the timeline of one.

import { get, post } from "../lib/api.js";
import { action, banner, code, confirmed, empty, facts, fill, h, heading, idLine, link, payload, readOnly, table, tag, time } from "../lib/dom.js";
import { counted, moment, shortId } from "../lib/format.js";
import { keepFresh, update } from "../lib/live.js";
import { go } from "../lib/paging.js";

/** For each state, its tone and its title. @type {Record<string, string[]>} */
const STATES = {
  running: ["command", "It is running"],
  compensating: ["warn", "It is compensating"],
  parked: ["bad", "It is parked, and goes on once code that fits is deployed"],
  compensation_failed: ["bad", "A compensation has failed"],
  succeeded: ["good", "It has succeeded"],
  failed: ["bad", "It has failed"],
  cancelled: ["plain", "It was cancelled"],
  terminated: ["plain", "It was terminated"],
};
/** @type {number} */
const REFRESH_MILLIS = 1000;
/** @type {number} */
const MAX_LISTED = 2000;
/** An input or a result up to this length shows in its line. @type {number} */
const MAX_INLINE_LENGTH = 120;

/** @param {string} state @returns {string} */
const words = (state) => state.replace("_", " ");

/** Gives the jobs in a line their links, and its times in the visitor's zone.
 * @param {string} line @returns {import("../lib/dom.js").Child} */
const enriched = (line) => line.split(/((?<= job )[\da-f-]{36}$|(?<= (?:until|again at) )\d{4}-\d\d-\d\dT[\d:]{8}Z)/).map((part, at) =>
  (at % 2 === 0 ? part : part.endsWith("Z") ? moment(part) : h("a", { href: link("job", { id: part }) }, shortId(part))));

/** @param {import("../lib/api.js").Visit} visit @returns {void} */
export function workflows({ main, app, parameters, signal }) {
  /** @type {Record<string, string | undefined>} */
  const query = Object.fromEntries(["key", "name", "state", "most"].map((key) => [key, parameters.get(key) || undefined]));
  const choice = (key, label, all, options) => h("select", { name: key, "aria-label": label, change: () => form.requestSubmit() },
    [["", all], ...options].map(([value, text]) => h("option", { value, selected: value === query[key] }, text)));
  const show = (changes) => (Object.assign(query, changes), go(link("workflows", query)), reload());
  const submit = (event) => {
    event.preventDefault();
    show({ most: undefined, ...Object.fromEntries([...new FormData(form)].map(([key, value]) => [key, value.trim() || undefined])) });
  };
  const names = new Set([...(app.registry.workflows ?? []).map(({ name }) => name), ...(query.name ? [query.name] : [])]);
  const form = h("form.filter", { role: "search", submit },
    h("input", { type: "search", name: "key", value: query.key, placeholder: "An instance's key or id", "aria-label": "An instance's key or id" }),
    choice("name", "Workflow", "All workflows", [...names].map((name) => [name, name])),
    choice("state", "State", "All states", Object.keys(STATES).map((state) => [state, words(state)])),
    h("button", {}, "Search"));
  const [notice, list] = [h("div"), h("div", {}, h("p.muted", {}, "Reading…"))];
  fill(main, heading("Workflows", "Their instances, newest first."), form, notice, list);

  const reload = keepFresh(signal, notice, 2 * REFRESH_MILLIS, async (own) => {
    const { rows, more } = await get("workflows", query, own);
    const cells = (one) => [
      [h("a.foreign", { href: link("workflow", { id: one.id }), "data-key": one.id }, `${one.name} ${one.key}`.trim()), idLine(one.id)],
      h("span.tags", {}, tag(words(one.state), STATES[one.state]?.[0]), one.is_cancelling && tag("cancelling", "warn")),
      one.reason && h("span.foreign.clamp", {}, one.reason), time(one.created_at),
    ];
    const longer = () => show({ most: String(Math.min(MAX_LISTED, 2 * rows.length)) });
    update(list, rows.length ? table(["Instance.lead", "State", "Reason.wide", "Started.when"], rows.map(cells))
      : query.key || query.name || query.state ? empty("Nothing matches", "A key has to be given whole, and a redacted one is not found.")
        : empty("No instances", names.size ? "None has been started, or their records have expired." : ["Put ", code("#[workflow]"), " on a function, and its instances will show here."]),
    more && h("div.pager", {}, h("span.muted", {}, `The newest ${counted(rows.length, "instance")}`),
      rows.length < MAX_LISTED && h("button", { "data-key": "more", "data-count": rows.length, click: longer }, "Show more")));
  });
}

/** @param {import("../lib/api.js").Visit} visit @returns {void} */
export function workflow({ main, app, parameters, signal }) {
  const [id, notice, body] = [parameters.get("id"), h("div"), h("div")];
  fill(main, notice, body);
  const change = (verb, extra) => post(`workflow/${verb}`, { id, ...extra }).then(reload);
  const cancel = async () =>
    (await confirmed("Cancel this instance?", "Its running steps settle, and then its compensations run.", "Cancel the instance", "danger")) && change("cancel");
  const terminate = async () => {
    const reason = h("input", { placeholder: "Why, for its timeline", "aria-label": "Why, for its timeline" });
    const detail = "It ends at once, and no compensation runs. This cannot be undone.";
    return (await confirmed("Terminate this instance?", detail, "Terminate", "danger", reason)) && change("terminate", { reason: reason.value.trim() });
  };
  const reload = keepFresh(signal, notice, REFRESH_MILLIS, async (own) => {
    const one = await get("workflow", { id: id || "?" }, own);
    const actions = [
      ["parked", "compensation_failed"].includes(one.state) && action("Retry", id, () => change("retry").then(() => "A worker will try it again."), "primary"),
      one.is_cancellable && action("Cancel instance", id, cancel),
      !one.has_ended && action("Terminate instance", id, terminate, "danger"),
    ].filter(Boolean);
    const [tone, title] = STATES[one.state] ?? ["plain", one.state];
    update(body, heading(`${one.name} ${one.key}`.trim(), code(one.id), actions.length > 0 && (app.writes ? actions : readOnly("steer it"))),
      banner(tone, one.is_cancelling ? `${title}, and has been asked to cancel` : title, one.reason && h("span.foreign", {}, one.reason)),
      h("div.card.padded", {}, facts([
        ["Waits for", one.waiting_for?.map((line) => h("p.foreign", {}, enriched(line)))],
        ["Started", time(one.created_at)],
        ["Ended", one.ended_at && time(one.ended_at)],
        ["Dropped", one.dropped_events > 0 && counted(one.dropped_events, "unread event")],
      ])),
      h("h2", {}, "Timeline"),
      one.timeline.length ? h("ol.card.timeline", {}, one.timeline.map(entry)) : empty("Nothing yet", "No worker has run it so far."));
  });
}

/** @param {{at: string, what: string, data: string | null}} line @returns {HTMLElement} */
function entry({ at, what, data }) {
  const tone = /^(parked|returned an error)|has failed for good/.test(what) ? "bad" : /is tried again at|cancel|terminated/.test(what) ? "warn"
    : /has succeeded$|^returned$/.test(what) ? "good" : "plain";
  return h(`li.${tone}`, {}, h("span.muted.small", {}, time(at)), h("div", {}, h("p.foreign", {}, enriched(what)),
    data !== null && (data.length <= MAX_INLINE_LENGTH ? h("code.muted", {}, data) : h("details", {}, h("summary.muted.small", {}, "Data"), payload(data)))));
}
