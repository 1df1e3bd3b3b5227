// The pages of a list. Each has a link, which names the cursor from which it goes on.

import { h, link } from "./dom.js";
import { number } from "./format.js";

/** Changes the address without showing the page anew, so that Back returns to the one before.
 * @param {string} address @returns {void} */
export function go(address) {
  if (address !== location.hash) history.pushState(null, "", address);
}

/** The buttons that lead through a list. `query` holds the page's parameters, and they change its `after`
 * and `from`. Each entry of the history remembers the pages before it, since a cursor only leads forward.
 * @param {string} page @param {Record<string, string | undefined>} query @param {() => unknown} reload
 * @returns {{element: HTMLElement, show: (text: string, next: string | null, count: number) => void}} */
export function pager(page, query, reload) {
  /** @type {{after?: string, from?: string}} */
  let following = {};
  const turn = (to, trail) => {
    Object.assign(query, { after: to?.after, from: to?.from });
    history.pushState({ trail }, "", link(page, query));
    reload();
  };
  const trail = () => history.state?.trail ?? [];
  const back = h("button", { click: () => turn(trail().at(-1), trail().slice(0, -1)) });
  const next = h("button", { click: () => turn(following, [...trail(), { after: query.after, from: query.from }]) }, "Next");
  const range = h("span.muted", { role: "status" });
  const element = h("div.pager", { hidden: true }, range, h("div.tools", {}, back, next));
  const show = (text, after, count) => {
    following = { after, from: String(skipped(query) + count) };
    if (range.textContent !== text) range.textContent = text;
    back.textContent = query.after && !trail().length ? "First page" : "Previous";
    const focused = document.activeElement;
    [back.disabled, next.disabled, element.hidden] = [!query.after, !after, !text && !query.after && !after];
    if (focused.disabled) document.querySelector("main").focus({ preventScroll: true });
  };
  return { element, show };
}

/** How many rows came before this page when its link was made.
 * @param {Record<string, string | undefined>} query @returns {number} */
const skipped = (query) => Math.max(0, Math.floor(Number(query.from)) || 0);

/** The numbers of a page's first and last row, or nothing if it has none.
 * @param {Record<string, string | undefined>} query @param {number} count @returns {string} */
export const rowRange = (query, count) => (count ? `${number(skipped(query) + 1)}–${number(skipped(query) + count)}` : "");
