// The failed messages, newest first or grouped by their cause.

import { post } from "../lib/api.js";
import { code, confirmed, empty, fill, h, heading, link, problem, readOnly, table, tabs, tag, time, toast } from "../lib/dom.js";
import { bare, counted, number } from "../lib/format.js";
import { keepFresh, update } from "../lib/live.js";
import { go, pager, rowRange } from "../lib/paging.js";
import { content, readPage, readSlice, searching, title, warnings } from "./cells.js";

/** @typedef {import("./cells.js").Progress & {keys: string[], names: Map<string, number>, causes: Map<string, any>, isComplete: boolean}} Count */

/** What each part of the filter is called in a question. @type {Record<string, string>} */
const FILTER = { text: "search", name: "message", transport: "transport", cause: "cause" };
/** @type {number} */
const MAX_CAUSES = 100;
/** @type {number} */
const REFRESH_MILLIS = 2000;

/** Counts the matches slice by slice, and shows what it has after each.
 * @param {Record<string, string | undefined>} filter @param {AbortSignal} signal @param {(count: Count) => void} show
 * @returns {Promise<number>} for `keepFresh` */
async function readCount(filter, signal, show) {
  /** @type {Count} */
  const count = { keys: [], names: new Map(), causes: new Map(), read: 0, next: null, unread: [], idleMillis: 0, isComplete: false };
  while (!count.isComplete) {
    const slice = await readSlice("failed/count", filter, count, signal);
    count.keys = count.keys.concat(slice.keys);
    for (const [name, total] of Object.entries(slice.names)) count.names.set(name, total + (count.names.get(name) ?? 0));
    for (const cause of slice.causes) {
      const newer = count.causes.get(cause.key);
      count.causes.set(cause.key, newer ? { ...newer, count: newer.count + cause.count, first_at: cause.first_at } : cause);
    }
    count.isComplete = !count.next;
    show(count);
  }
  return count.idleMillis;
}

/** @param {import("../lib/api.js").Visit} visit @returns {void} */
export function failed({ main, app, parameters, signal }) {
  /** @type {Record<string, string | undefined>} */
  const query = Object.fromEntries([...Object.keys(FILTER), "view", "after", "from"].map((key) => [key, parameters.get(key) || undefined]));
  const filter = () => Object.fromEntries(Object.keys(FILTER).map((key) => [key, query[key]]));
  const isFiltered = () => Object.values(filter()).some(Boolean);
  const isByCause = query.view === "causes";
  /** @type {import("./cells.js").Page | undefined} */
  let page;
  /** @type {Count | undefined} */
  let count;
  let isChanging = false;

  const choice = (key, label) => h("select", { name: key, "aria-label": label, change: () => form.requestSubmit() });
  const [names, transports] = [choice("name", "Message"), choice("transport", "Transport")];
  const offer = (select, all, options) => {
    const chosen = query[select.name];
    const missing = chosen && !options.some(([value]) => value === chosen) ? [[chosen, chosen]] : [];
    fill(select, [["", all], ...missing, ...options].map(([value, label]) => h("option", { value, selected: value === chosen }, label)));
  };
  const label = "Search payloads, stamps, errors and handlers";
  const form = h("form.filter", { role: "search", submit: (event) => (event.preventDefault(), refilter()) },
    h("input", { type: "search", name: "text", value: query.text, placeholder: label, "aria-label": label }),
    names, transports, h("button", {}, "Search"));
  const bulk = [
    h("button.primary", { disabled: true, click: () => changeAll("retry") }, "Retry all"),
    h("button.danger", { disabled: true, click: () => changeAll("remove") }, "Remove all"),
  ];
  const [outcome, pageNotice, countNotice, list] = [h("div"), h("div"), h("div"), h("div")];
  const paging = pager("failed", query, () => ((page = undefined), draw(), reloadPage()));
  offer(names, "All messages", []);
  offer(transports, "All transports", app.registry.transports.map(({ name }) => [name, name]));
  fill(main, heading("Failed messages", "They have used up their retries, and are kept until you decide.", app.writes ? bulk : readOnly("retry or remove")),
    form, outcome, pageNotice, countNotice, list, paging.element);

  /** @returns {void} */
  function draw() {
    const views = tabs([["Newest first", link("failed", filter()), !isByCause], ["By cause", link("failed", { ...filter(), cause: undefined, view: "causes" }), isByCause]]);
    const chosen = query.cause && h("p.chosen", {}, "Cause: ", h("span.foreign", {}, count?.causes.get(query.cause)?.error ?? query.cause), " ",
      h("a", { href: link("failed", { ...filter(), cause: undefined }) }, "Show all causes"));
    const shown = isByCause ? count : page;
    update(list, views, h("div", {}, chosen, warnings([...(page?.unread ?? []), ...(count?.unread ?? [])])),
      isChanging ? empty("Working…", "It goes on even if you leave this page.")
        : shown ? [isByCause ? causes() : rows(), searching(shown)] : h("p.muted", {}, "Reading…"));

    for (const button of bulk) button.disabled = isChanging || !(count?.isComplete && count.keys.length);
    const length = page?.rows.length ?? 0;
    const total = count?.isComplete ? number(count.keys.length) : "…";
    const isLast = !query.after && count?.isComplete && count.keys.length <= length;
    paging.show(length && !isChanging ? `${rowRange(query, length)} of ${total}` : "", page?.isComplete && !isLast ? page.next : null, length);
  }

  /** @param {{isComplete: boolean, unread: unknown[]}} shown @returns {import("../lib/dom.js").Child} */
  function nothing({ isComplete, unread }) {
    if (!isComplete) return null;
    if (unread.length) return empty("Nothing found so far", "What could be read has no such message. This page keeps trying.");
    if (query.after) return empty("No more messages", "Those of this page have been retried or removed.");
    return isFiltered()
      ? empty("Nothing matches", "No failed message fits this filter. Redacted fields are not searched.")
      : empty("No failed messages", "A message whose handler keeps failing will show here, with its payload and its errors.");
  }

  /** @returns {import("../lib/dom.js").Child} */
  function rows() {
    if (!page.rows.length) return nothing(page);
    return table(["Message.lead", "Payload.half", "Last error.half", "Transport", "Attempts.count", "Failed at.when"], page.rows.map((row) =>
      [title(row), content(row), h("span.foreign.clamp", {}, row.error ?? "–"), tag(row.transport, "transport"), number(row.attempts), time(row.failed_at)]));
  }

  /** @returns {import("../lib/dom.js").Child} */
  function causes() {
    const all = [...count.causes.values()].sort((one, other) => other.count - one.count);
    if (!all.length) return nothing(count);
    const shown = all.slice(0, MAX_CAUSES);
    const rest = count.keys.length - shown.reduce((sum, cause) => sum + cause.count, 0);
    return [table(["Cause.wide", "Message", "Failures.count", "First.when", "Last.when"], shown.map((cause) => [
      h("a.foreign.clamp", { href: link("failed", { ...filter(), cause: cause.key }), "data-key": cause.key }, cause.error || "No error is recorded"),
      [h("span.foreign", {}, cause.name), cause.handler && h("code.id", { title: cause.handler }, bare(cause.handler))],
      number(cause.count), time(cause.first_at), time(cause.last_at),
    ])), rest > 0 && h("p.muted.searching", {}, `Rarer causes have ${counted(rest, "more failure")}.`)];
  }

  // A first reading shows its progress. A later one replaces the last only once it is complete.
  const reloadPage = isByCause ? async () => {} : keepFresh(signal, pageNotice, REFRESH_MILLIS, (own) =>
    readPage("failed", { ...filter(), after: query.after }, own, (read) => {
      if (read.isComplete || !page?.isComplete) page = read;
      draw();
    }));
  const reloadCount = keepFresh(signal, countNotice, REFRESH_MILLIS, (own) =>
    readCount(filter(), own, (read) => {
      if (read.isComplete || !count?.isComplete) count = read;
      // Replacing the options would close the menu.
      if (read.isComplete && document.activeElement !== names) {
        offer(names, "All messages", [...read.names].sort().map(([name, total]) => [name, `${name} (${number(total)})`]));
      }
      draw();
    }));
  draw();

  /** @returns {Promise<unknown>} */
  function startOver() {
    page = count = query.after = query.from = undefined;
    go(link("failed", query));
    draw();
    return Promise.all([reloadPage(), reloadCount()]);
  }

  /** The parts of the filter that the form has. @returns {Record<string, string | undefined>} */
  const typed = () => Object.fromEntries([...new FormData(form)].map(([key, value]) => [key, value.trim() || undefined]));

  /** @returns {Promise<unknown>} */
  function refilter() {
    Object.assign(query, typed());
    return startOver();
  }

  /** @param {"retry" | "remove"} change @returns {Promise<void>} */
  async function changeAll(change) {
    // A search that was typed and not sent is what the operator sees, so the list catches up first.
    if (Object.entries(typed()).some(([key, value]) => value !== query[key])) await refilter();
    if (signal.aborted || !count?.isComplete || !count.keys.length) return;
    const agreed = { filter: filter(), keys: count.keys, skip: count.unread.map(({ store }) => store) };
    const what = `${counted(agreed.keys.length, "message")}${isFiltered() ? " that the filter matches" : ""}`;
    const named = { ...filter(), cause: query.cause && (count.causes.get(query.cause)?.error || query.cause) };
    const terms = Object.keys(FILTER).filter((key) => named[key]).map((key) => `${FILTER[key]} “${named[key]}”`);
    const scope = terms.length ? `Filter: ${terms.join(", ")}.` : "No filter is set.";
    const isSure = change === "retry"
      ? await confirmed(`Retry ${what}?`, `${scope} Each goes back to its queue, and gets its retries anew.`, "Retry", "primary")
      : await confirmed(`Remove ${what}?`, `${scope} A message that has failed since this count stays. This cannot be undone.`, "Remove", "danger");
    if (!isSure) return;
    isChanging = true;
    fill(outcome);
    draw();
    const answer = await post(`failed/${change}/all`, agreed).catch((error) => ({ errors: [error.message] }));
    isChanging = false;
    if (answer.count !== undefined) {
      const part = answer.count < agreed.keys.length ? `${number(answer.count)} of ` : "";
      const done = `${part}${counted(agreed.keys.length, "message")}`;
      toast(change === "retry" ? `Sent back ${done}. One that fails again shows here as retried.` : `Removed ${done}.`);
    }
    if (signal.aborted) return;
    fill(outcome, answer.errors.map(problem));
    await startOver();
  }
}
