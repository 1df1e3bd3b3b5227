// Keeps a page up to date, without disturbing whoever reads it or is about to click.

import { nodes, problem } from "./dom.js";

/** The pause between two refreshes is at least this many times as long as one takes. @type {number} */
const PAUSE_FACTOR = 8;

/** Like `fill`, but keeps the elements that are still right, and with them the focus and what is open.
 * @param {Element} parent @param {import("./dom.js").Child[]} children @returns {void} */
export function update(parent, ...children) {
  const focused = document.activeElement;
  merge(parent, nodes(children));
  if (focused.isConnected) return;
  const twin = [...parent.querySelectorAll("button, a")].find((it) => it.dataset.key && it.dataset.key === focused.dataset.key);
  (twin ?? document.querySelector("main")).focus({ preventScroll: true });
}

/** @param {Node} parent @param {Node[]} fresh @returns {void} */
function merge(parent, fresh) {
  const old = [...parent.childNodes];
  old.slice(fresh.length).forEach((node) => node.remove());
  fresh.forEach((node, at) => {
    if (!old[at]) parent.append(node);
    else if (old[at].isEqualNode(node)) return;
    // A button's listener belongs to its subject, which its `data-key` names.
    else if (old[at].nodeName !== node.nodeName || !(node instanceof Element) || node.nodeName === "BUTTON") old[at].replaceWith(node);
    else adopt(old[at], node);
  });
}

/** @param {Element} old @param {Element} fresh @returns {void} */
function adopt(old, fresh) {
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    // The content security policy allows a style only through the CSSOM.
    if (name === "style") old.style.cssText = fresh.style.cssText;
    else if (name === "open" || old.getAttribute(name) === fresh.getAttribute(name)) continue;
    else if (fresh.hasAttribute(name)) old.setAttribute(name, fresh.getAttribute(name));
    else old.removeAttribute(name);
  }
  merge(old, [...fresh.childNodes]);
}

/** Runs `refresh` now and again and again, until the visitor leaves. Its errors show in `notice`.
 * It may resolve to the milliseconds that it has only waited, which do not lengthen the pause.
 * Returns a function that starts over at once, and resolves when that refresh has ended.
 * @param {AbortSignal} signal @param {Element} notice @param {number} pauseMillis
 * @param {(signal: AbortSignal) => Promise<unknown>} refresh @returns {() => Promise<void>} */
export function keepFresh(signal, notice, pauseMillis, refresh) {
  let current = new AbortController();
  const isBusy = () => document.hidden || document.querySelector("dialog[open]") || !getSelection().isCollapsed;
  const run = async () => {
    current.abort();
    const own = AbortSignal.any([signal, (current = new AbortController()).signal]);
    const began = performance.now();
    let idle = 0;
    try {
      idle = Number(await refresh(own)) || 0;
      update(notice);
    } catch (error) {
      if (!own.aborted) update(notice, problem(error.message));
    }
    const again = () => own.aborted || (isBusy() ? setTimeout(again, pauseMillis) : run());
    setTimeout(again, Math.max(pauseMillis, PAUSE_FACTOR * (performance.now() - began - idle)));
  };
  run();
  return run;
}
