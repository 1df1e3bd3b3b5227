// The latest jobs and groups, and the page of one.

import { get, post } from "../lib/api.js";
import { action, banner, code, confirmed, empty, facts, fill, h, heading, idLine, link, meter, payload, readOnly, table, tabs, tag, time } from "../lib/dom.js";
import { counted, duration, number } from "../lib/format.js";
import { keepFresh, update } from "../lib/live.js";
import { pager, rowRange } from "../lib/paging.js";

/** @type {Record<string, string>} */
const TONES = { waiting: "warn", running: "command", succeeded: "good", failed: "bad", cancelled: "plain", expired: "plain" };
/** The ways in which a group's member can end. @type {string[]} */
const ENDINGS = ["succeeded", "failed", "cancelled", "expired"];
/** @type {number} */
const REFRESH_MILLIS = 1000;

/** A handler may report any JSON. This reads the usual forms as a part of a whole.
 * @param {string | null} json @returns {number[] | undefined} */
function share(json) {
  let value;
  try {
    value = JSON.parse(json);
  } catch {
    return undefined;
  }
  const pair = Array.isArray(value) ? value
    : value?.percent !== undefined ? [value.percent, 100]
      : [value?.done ?? value?.current ?? value?.completed, value?.total ?? value?.of];
  return pair.length === 2 && pair.every(Number.isFinite) && pair[0] >= 0 && pair[0] <= pair[1] ? pair : undefined;
}

/** @param {any} group @returns {number} */
const ended = (group) => ENDINGS.reduce((sum, state) => sum + group[state], 0);

/** @param {any} one @returns {import("../lib/dom.js").Child} */
function progress(one) {
  const [part, whole] = one.kind === "group" ? [ended(one), one.total] : share(one.progress) ?? [];
  if (whole !== undefined) return [meter(part, whole), `${number(part)} of ${number(whole)}`];
  return one.progress !== null && h("code.clamp", {}, one.progress);
}

/** @param {any} one @returns {import("../lib/dom.js").Child} */
const state = (one) => (one.kind === "group"
  ? h("span.tags", {}, tag(one.has_ended ? "ended" : "open", one.has_ended ? (one.succeeded === one.total ? "good" : "plain") : "command"), one.failed > 0 && tag(`${number(one.failed)} failed`, "bad"))
  : tag(one.state, TONES[one.state]));

/** @param {import("../lib/api.js").Visit} visit @returns {void} */
export function jobs({ main, parameters, signal }) {
  /** @type {Record<string, string | undefined>} */
  const query = Object.fromEntries(["state", "after", "from"].map((key) => [key, parameters.get(key) || undefined]));
  const open = (event) => (event.preventDefault(), (location.hash = link("job", { id: form.elements[0].value.trim() })));
  const form = h("form.tools", { submit: open }, h("input", { required: true, placeholder: "The id of a job or a group", "aria-label": "The id of a job or a group" }), h("button", {}, "Open"));
  const [notice, list, paging] = [h("div"), h("div", {}, h("p.muted", {}, "Reading…")), pager("jobs", query, () => reload())];
  const views = [["All", undefined], ["Not ended", "open"], ["Failed", "failed"]].map(([label, it]) => [label, link("jobs", { state: it }), it === query.state]);
  fill(main, heading("Jobs", "Commands and groups whose progress is tracked, newest first.", form), tabs(views), notice, list, paging.element);

  const reload = keepFresh(signal, notice, 2 * REFRESH_MILLIS, async (own) => {
    const { rows, next } = await get("jobs", { state: query.state, before: query.after }, own);
    const cells = (one) => [
      [h("a.foreign", { href: link("job", { id: one.id }), "data-key": one.id }, one.name ?? `Group of ${number(one.total)}`), idLine(one.id)],
      state(one), one.error ? h("span.foreign.clamp", {}, one.error) : progress(one), time(one.created_at),
    ];
    update(list, rows.length ? table(["Job.lead", "State", "Progress.wide", "Started.when"], rows.map(cells))
      : next ? empty("None among these", "Go on to look through older jobs.")
        : query.state || query.after ? empty("Nothing matches", "No job or group that is still kept fits this filter.")
          : empty("No jobs", "A command becomes a job when it is sent with ", code("start"), "."));
    paging.show(rowRange(query, rows.length), next, rows.length);
  });
}

/** @param {import("../lib/api.js").Visit} visit @returns {void} */
export function job({ main, app, parameters, signal }) {
  const [id, notice, body] = [parameters.get("id"), h("div"), h("div")];
  fill(main, notice, body);
  const reload = keepFresh(signal, notice, REFRESH_MILLIS, async (own) => {
    const one = await get("job", { id: id || "?" }, own);
    if (one.kind === "instance") return location.replace(link("workflow", { id }));
    const isGroup = one.kind === "group";
    const cancel = async () => {
      const detail = isGroup ? "Every member that has not ended is cancelled. The final command is still queued."
        : "If it waits, it will not run. If it is running, what it has written is rolled back.";
      if (!(await confirmed(`Cancel this ${one.kind}?`, detail, `Cancel the ${one.kind}`, "danger"))) return;
      await post("job/cancel", { id });
      await reload();
    };
    const isOpen = isGroup ? !one.has_ended : !one.ended_at;
    update(body, heading(one.name ?? `Group of ${counted(one.total, "job")}`, code(one.id), isOpen && (app.writes ? action(`Cancel ${one.kind}`, id, cancel, "danger") : readOnly("cancel it"))),
      isGroup ? groupDetails(one) : jobDetails(one));
  });
}

/** @param {any} one @returns {import("../lib/dom.js").Child} */
function jobDetails(one) {
  const titles = { waiting: "It waits in its queue", running: "It is running", succeeded: "It has succeeded", failed: "It has failed", cancelled: "It was cancelled", expired: "It has expired" };
  const hasMessage = ["waiting", "running", "failed"].includes(one.state);
  return [
    banner(TONES[one.state], titles[one.state], one.error && h("span.foreign", {}, one.error)),
    h("div.card.padded", {}, facts([
      ["Progress", one.progress !== null && [share(one.progress) && h("p", {}, progress(one)), payload(one.progress)]],
      ["Result", one.result !== null && one.result !== "null" && payload(one.result)],
      ["Started", time(one.created_at)],
      ["Ended", one.ended_at && [time(one.ended_at), `, after ${duration(Math.max(1, (new Date(one.ended_at) - new Date(one.created_at)) / 1000))} at most`]],
      ["Message", hasMessage && h("a", { href: link("message", { id: one.id }) }, "Its payload and its errors")],
    ])),
  ];
}

/** @param {any} group @returns {import("../lib/dom.js").Child} */
function groupDetails(group) {
  const counts = [["pending", group.total - ended(group)], ...ENDINGS.map((it) => [it, group[it]])];
  const tone = group.failed ? "bad" : !group.has_ended ? "command" : group.succeeded === group.total ? "good" : "plain";
  return [
    banner(tone, group.has_ended ? "Every member has ended" : `${number(ended(group))} of ${counted(group.total, "member")} have ended`,
      group.failed > 0 && [`${number(group.failed)} of them ${group.failed === 1 ? "has" : "have"} failed. `, h("a", { href: link("failed", { text: group.id }) }, "Show its failed messages")]),
    h("div.card.padded", {},
      h("div.stack", { "aria-hidden": "true" }, ENDINGS.map((it) => h(`span.${TONES[it]}`, { "--part": group[it] / Math.max(1, group.total) }))),
      h("dl.figures", {}, counts.map(([label, count]) => h("div", {}, h("dt", {}, label[0].toUpperCase() + label.slice(1)), h("dd", {}, number(count))))),
      facts([["Started", time(group.created_at)]])),
  ];
}
