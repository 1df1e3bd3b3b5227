// The list of failed messages.

import { get, post } from "./api.js";
import { code, confirmed, empty, fill, h, heading, link, problem, table, tag, toast } from "./dom.js";
import { openFailure } from "./failure.js";
import { counted, moment, number } from "./format.js";

/** @param {import("./api.js").Visit} visit @returns {Promise<void>} */
export async function failed({ main, app, parameters, signal }) {
  /** @type {Record<string, string | undefined>} */
  const filter = Object.fromEntries(["text", "name", "transport"].map((key) => [key, parameters.get(key) || undefined]));
  const isFiltered = () => Object.values(filter).some(Boolean);
  /** For each page up to this one, the message that it comes after and how many came before.
   * @type {{place?: string, skipped: number}[]} */
  let trail = [{ skipped: 0 }];
  /** @type {{rows: any[], more: boolean}} */
  let page = { rows: [], more: false };
  /** @type {{total: number, newest: number} | undefined} */
  let count;
  let [paging, counting] = [new AbortController(), new AbortController()];

  const choice = (key, label) => h("select", { name: key, "aria-label": label, change: () => form.requestSubmit() });
  const [names, transports] = [choice("name", "Message"), choice("transport", "Transport")];
  const offer = (select, all, options) => {
    const chosen = filter[select.name];
    const missing = chosen && !options.some(([value]) => value === chosen) ? [[chosen, chosen]] : [];
    fill(select, [["", all], ...missing, ...options].map(([value, label]) => h("option", { value, selected: value === chosen }, label)));
  };
  const form = h("form.filter", { role: "search", submit: (event) => (event.preventDefault(), refilter()) },
    h("input", { type: "search", name: "text", value: filter.text, placeholder: "Search errors, names and ids", "aria-label": "Search errors, names and ids" }),
    names, transports, h("button", {}, "Search"));
  const bulk = [
    h("button.primary", { disabled: true, click: () => changeAll("retry") }, "Retry all"),
    h("button.danger", { disabled: true, click: () => changeAll("remove") }, "Remove all"),
  ];
  const list = h("div", { tabindex: -1 }, h("p.muted", {}, "Reading…"));
  const range = h("span.muted", { role: "status" });
  const back = h("button", { click: () => (trail.pop(), loadPage()) }, "Previous");
  const next = h("button", { click: () => (trail.push({ place: page.rows.at(-1).place, skipped: trail.at(-1).skipped + page.rows.length }), loadPage()) }, "Next");
  const pager = h("div.pager", { hidden: true }, range, h("div.tools", {}, back, next));
  const readOnly = h("p.muted", {}, "To retry or remove, start with ", code("--allow-writes"), ".");
  offer(names, "All messages", []);
  offer(transports, "All transports", app.registry.transports.map(({ name }) => [name, name]));
  fill(main, heading("Failed messages", "They have used up their retries, and are kept until you decide.", app.writes ? bulk : readOnly), form, list, pager);

  /** @returns {void} */
  function describe() {
    const { skipped } = trail.at(-1);
    fill(range, `${number(skipped + 1)}–${number(skipped + page.rows.length)} of ${count ? number(count.total) : "…"}`);
    for (const button of bulk) button.disabled = !count?.total;
  }

  /** @returns {Promise<void>} */
  async function loadPage() {
    paging.abort();
    const own = AbortSignal.any([signal, (paging = new AbortController()).signal]);
    const focused = document.activeElement;
    back.disabled = next.disabled = true;
    try {
      page = await get("failed", { ...filter, place: trail.at(-1).place }, own);
    } catch (error) {
      if (own.aborted) return;
      back.disabled = trail.length === 1;
      fill(list, problem(error.message)).focus();
      return;
    }
    if (!page.rows.length && trail.length > 1) return trail.pop(), loadPage();
    fill(list, page.rows.length ? rows() : isFiltered()
      ? empty("Nothing matches", "No failed message fits this filter.")
      : empty("No failed messages", "A message whose handler keeps failing will show here, with its payload and its errors."));
    [back.disabled, next.disabled, pager.hidden] = [trail.length === 1, !page.more, !page.rows.length];
    describe();
    // The element that had the focus may be gone or disabled by now.
    if (focused === back || focused === next || !focused.isConnected) (focused.isConnected && !focused.disabled ? focused : list).focus();
  }

  /** @returns {Promise<void>} */
  async function loadCount() {
    counting.abort();
    const own = AbortSignal.any([signal, (counting = new AbortController()).signal]);
    count = undefined;
    describe();
    const answer = await get("failed/count", filter, own).catch((error) => void (own.aborted || toast(error.message)));
    if (!answer) return;
    count = answer;
    offer(names, "All messages", Object.entries(answer.names).map(([name, total]) => [name, `${name} (${number(total)})`]));
    describe();
  }

  /** On a broker, later pages come from the last full listing, which the count renews. @returns {Promise<void>} */
  async function reload() {
    count = undefined;
    describe();
    for (const load of trail.length > 1 ? [loadCount, loadPage] : [loadPage, loadCount]) await load();
  }

  /** @param {string} key @returns {string | undefined} */
  const typed = (key) => form.elements[key].value.trim() || undefined;

  /** @returns {Promise<void>} */
  function refilter() {
    counting.abort();
    for (const key of Object.keys(filter)) filter[key] = typed(key);
    history.replaceState(null, "", link("failed", filter));
    trail = [{ skipped: 0 }];
    return reload();
  }

  /** @returns {HTMLElement} */
  function rows() {
    return table(["Message.lead", "Last error.wide", "Transport", "Attempts.count", "Failed at.when"], page.rows.map((row) => [
      [h("button.link", { click: () => openFailure(row, app.writes, reload) }, row.name), h("code.id", { title: row.id }, `…${row.id.slice(-12)}`)],
      h("span.foreign.clamp", {}, row.error ?? "–"),
      tag(row.transport, "transport"),
      number(row.attempts),
      row.at ? moment(row.at) : "–",
    ]));
  }

  /** @param {"retry" | "remove"} change @returns {Promise<void>} */
  async function changeAll(change) {
    // A search that was typed and not sent is what the operator sees, so the list catches up first.
    if (Object.keys(filter).some((key) => typed(key) !== filter[key])) await refilter();
    if (!count?.total) return;
    const agreed = { filter: { ...filter }, total: count.total, newest: count.newest };
    const what = `${counted(count.total, "message")}${isFiltered() ? " that the filter matches" : ""}`;
    const labels = { text: "search", name: "message", transport: "transport" };
    const terms = Object.keys(labels).filter((key) => filter[key]).map((key) => `${labels[key]} “${filter[key]}”`);
    const scope = terms.length ? `Filter: ${terms.join(", ")}.` : "No filter is set.";
    const isSure = change === "retry"
      ? await confirmed(`Retry ${what}?`, `${scope} Each goes back to its queue, and gets its retries anew.`, "Retry", "primary")
      : await confirmed(`Remove ${what}?`, `${scope} This cannot be undone.`, "Remove", "danger");
    if (!isSure) return;
    for (const button of bulk) button.disabled = true;
    pager.hidden = true;
    fill(list, empty("Working…", "It goes on even if you leave this page.")).focus();
    await post(`failed/${change}/all`, agreed).then(
      ({ count }) => toast(`${change === "retry" ? "Sent back" : "Removed"} ${counted(count, "message")}.`),
      (error) => toast(error.message));
    trail = [{ skipped: 0 }];
    await reload();
  }

  await reload();
}
