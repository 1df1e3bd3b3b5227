// Builds elements. Strings only ever become text nodes or attribute values, never markup.

import { clock, day, indented, shortId } from "./format.js";

/** @typedef {Node | string | number | null | undefined | false | Child[]} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: any) => unknown)>} Attributes */

/** A longer payload is cut off. @type {number} */
const MAX_PAYLOAD_LENGTH = 100000;

/** @param {Child[]} children @returns {Node[]} */
export const nodes = (children) =>
  children.flat(Infinity).filter((child) => child || child === 0).map((child) => (child instanceof Node ? child : new Text(child)));

/** @param {Element} element @param {Child[]} children @returns {Element} */
export function fill(element, ...children) {
  element.replaceChildren(...nodes(children));
  return element;
}

/** A function is a listener, and a name that begins with `--` is a CSS variable.
 * @param {any} element @param {Attributes} attributes @param {Child[]} children @returns {any} */
function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (name.startsWith("--")) element.style.setProperty(name, value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, children);
}

/** @param {string} tag with its classes, as in `p.muted` @param {Attributes} attributes @param {Child[]} children @returns {any} */
export function h(tag, attributes = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  return build(document.createElement(name), { class: classes.join(" ") || null, ...attributes }, children);
}

/** @param {string} name @param {Attributes} attributes @param {Child[]} children @returns {SVGElement} */
export function svg(name, attributes = {}, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);
}

/** @param {string} text @param {string} [tone] @returns {HTMLElement} */
export const tag = (text, tone = "plain") => h(`span.tag.${tone}`, {}, text);

/** @param {Child} text @returns {HTMLElement} */
export const code = (text) => h("code", {}, text);

/** The line under a name in a list. @param {string} id @returns {HTMLElement} */
export const idLine = (id) => h("code.id", { title: id }, shortId(id));

/** @param {string} title @param {Child} lead @param {Child[]} tools @returns {HTMLElement} */
export const heading = (title, lead, ...tools) =>
  h("div.heading", {}, h("div", {}, h("h1.foreign", {}, title), h("p.muted", {}, lead)), h("div.tools", {}, tools));

/** @param {string} title @param {Child[]} advice @returns {HTMLElement} */
export const empty = (title, ...advice) => h("div.card.empty", {}, h("strong", {}, title), h("p.muted", {}, advice));

/** @param {string} text @returns {HTMLElement} */
export const problem = (text) => h("p.problem", { role: "alert" }, text);

/** @param {string} text @returns {HTMLElement} */
export const warning = (text) => h("p.problem.warn", { role: "status" }, text);

/** Says in what state the subject of a page is.
 * @param {string} tone @param {string} title @param {Child} [detail] @returns {HTMLElement} */
export const banner = (tone, title, detail) => h(`div.banner.${tone}`, { role: "status" }, h("strong", {}, title), detail && h("p", {}, detail));

/** @param {string} verbs @returns {HTMLElement} */
export const readOnly = (verbs) => h("p.muted", {}, `To ${verbs}, start with `, code("--allow-writes"), ".");

/** @param {string | number | null} date @returns {Child} */
export const time = (date) => (date && new Date(date).toJSON()
  ? h("time", { datetime: new Date(date).toJSON(), title: new Date(date).toJSON() }, h("span", {}, `${day(date)},`), " ", h("span", {}, clock(date)))
  : "–");

/** @param {number} part @param {number} whole @returns {HTMLElement} */
export const meter = (part, whole) => h("span.meter", { "--part": whole ? Math.min(1, part / whole) : 1, "aria-hidden": "true" });

/** @param {string} text @param {Child} [advice] where to find the rest of a long one @returns {Child} */
export const payload = (text, advice) => (text.length > MAX_PAYLOAD_LENGTH
  ? [h("pre.payload", {}, `${text.slice(0, MAX_PAYLOAD_LENGTH)}…`), h("p.muted", {}, "This is its beginning. ", advice)]
  : h("pre.payload", {}, indented(text)));

/** @param {[string, string, boolean][]} views each with its label, its link, and whether it is shown @returns {HTMLElement} */
export const tabs = (views) =>
  h("div.tabs", {}, views.map(([label, href, isShown]) => h("a", { href, "aria-current": isShown && "true", "data-key": label }, label)));

/** A button that changes something. `run` may resolve to a text that says what it has done.
 * @param {string} label @param {string} subject names what it acts on @param {() => Promise<unknown>} run @param {string} [tone] @returns {HTMLElement} */
export function action(label, subject, run, tone) {
  let isRunning = false;
  const click = async () => {
    if (isRunning) return;
    isRunning = true;
    await run().then((text) => typeof text === "string" && toast(text), (error) => toast(error.message, "bad"));
    isRunning = false;
  };
  return h(tone ? `button.${tone}` : "button", { "data-key": `${label} ${subject}`, click }, label);
}

/** On a narrow screen each row becomes a card, whose cells repeat their headings.
 * @param {string[]} columns a heading, and after a dot the class of its cells @param {Child[][]} rows @returns {HTMLElement} */
export function table(columns, rows) {
  const parts = columns.map((column) => column.split("."));
  const head = parts.map(([label, kind]) => h("th", { scope: "col", class: kind }, label));
  const cells = (row) => row.map((cell, at) => h("td", { class: parts[at][1], "data-label": parts[at][0] }, cell));
  const body = rows.map((row) => h("tr", {}, cells(row)));
  return h("div.card", {}, h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, body)));
}

/** @param {[string, Child][]} pairs those without a value are left out @returns {HTMLElement} */
export const facts = (pairs) =>
  h("dl.facts", {}, pairs.filter(([, value]) => value).map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]));

/** @param {string} label @param {string} value @param {(text: string) => void} changed @returns {HTMLInputElement} */
export const search = (label, value, changed) =>
  h("input", { type: "search", placeholder: label, "aria-label": label, value, input: (event) => changed(event.target.value.trim()) });

/** @param {string} page @param {Record<string, string | undefined>} [parameters] @returns {string} */
export function link(page, parameters = {}) {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value)).toString();
  return `#/${page}${query && "?"}${query}`;
}

/** @type {number | undefined} */
let toastTimer;

/** @param {string} text @param {string} [tone] @returns {void} */
export function toast(text, tone) {
  const place = fill(document.getElementById("toast"), h("p", { class: tone }, text));
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => fill(place), 8000);
}

/** @param {string} question @param {string} detail @param {string} verb @param {string} tone @param {Child} [field] @returns {Promise<boolean>} */
export function confirmed(question, detail, verb, tone, field) {
  const no = h("button", { autofocus: true, click: () => dialog.close() }, "Go back");
  const yes = h(`button.${tone}`, { click: () => dialog.close("yes") }, verb);
  const dialog = h("dialog", { "aria-label": question, close: () => dialog.remove() },
    h("h2.foreign", {}, question), h("p.muted.foreign", {}, detail), field, h("div.tools", {}, no, yes));
  document.querySelector("main").append(dialog);
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes")));
}
