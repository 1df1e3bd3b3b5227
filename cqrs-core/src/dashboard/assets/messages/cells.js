// What the lists of failed and of waiting messages share: reading a page, and the cells of a row.

import { get } from "../lib/api.js";
import { code, h, idLine, link, tag, warning } from "../lib/dom.js";
import { counted } from "../lib/format.js";

/** @typedef {{store: string, error: string}} Unread */
/** @typedef {{read: number, next: string | null, unread: Unread[], idleMillis: number}} Progress */
/** @typedef {Progress & {rows: any[], isComplete: boolean}} Page */

/** @type {number} */
const PAGE_LENGTH = 25;

/** Why a waiting message can be neither run nor withdrawn. @type {Record<string, string>} */
export const OBSTACLES = { ordering_key: "behind another with its ordering key", topic_log: "still in the topic's log", other_groups: "shared with other consumer groups" };

/** A request that has met an unreadable store has spent its time waiting, and so is no reason to pause for longer.
 * @param {Unread[]} unread @param {number} began @returns {number} */
export const idleMillis = (unread, began) => (unread.some(({ store }) => store) ? performance.now() - began : 0);

/** Asks for the next slice of a listing, and notes in `progress` how far that has come.
 * @param {string} path @param {Record<string, any>} query @param {Progress} progress @param {AbortSignal} signal @returns {Promise<any>} */
export async function readSlice(path, query, progress, signal) {
  const skip = JSON.stringify(progress.unread.map(({ store }) => store));
  const began = performance.now();
  const slice = await get(path, { ...query, after: progress.next, skip }, signal);
  progress.idleMillis += idleMillis(slice.unread, began);
  Object.assign(progress, { read: progress.read + slice.read, next: slice.next, unread: [...progress.unread, ...slice.unread] });
  return slice;
}

/** Reads until the page is full or the list has ended, and shows what it has after each slice.
 * @param {string} path @param {Record<string, string | undefined>} query @param {AbortSignal} signal @param {(page: Page) => void} show
 * @returns {Promise<number>} for `keepFresh` */
export async function readPage(path, query, signal, show) {
  /** @type {Page} */
  const page = { rows: [], read: 0, next: query.after, unread: [], idleMillis: 0, isComplete: false };
  while (!page.isComplete) {
    const { rows } = await readSlice(path, { ...query, want: PAGE_LENGTH - page.rows.length }, page, signal);
    page.rows.push(...rows);
    page.isComplete = !page.next || page.rows.length === PAGE_LENGTH;
    show(page);
  }
  return page.idleMillis;
}

/** @param {Unread[]} unread @returns {HTMLElement[]} */
export const warnings = (unread) =>
  [...new Set(unread.map(({ error }) => error))].map((error) => warning(`Some messages may be missing here: ${error}`));

/** @param {Page} page @returns {import("../lib/dom.js").Child} */
export const searching = ({ isComplete, read }) =>
  !isComplete && h("p.muted.searching", { role: "status" }, `Searching… ${counted(read, "message")} so far.`);

/** @param {any} row @returns {import("../lib/dom.js").Child} */
export const title = ({ place, name, transport, replays, error }) => [
  h("a.foreign", { href: link("message", { ...place, transport }), "data-key": place.id }, name),
  replays > 0 && error !== null && [" ", tag(replays === 1 ? "retried once" : `retried ${replays} times`, "warn")],
  idLine(place.id),
];

/** The start of the payload, and where each word of a search was found.
 * @param {any} row @returns {import("../lib/dom.js").Child} */
export const content = ({ preview, hits }) => [
  !hits.some(({ field }) => field === "payload") && h("code.clamp", {}, preview),
  hits.map(({ field, before, word, after }) =>
    h("p.hit", {}, h("span.muted.small", {}, `in ${field} `), code([before, h("mark", {}, word), after]))),
];
