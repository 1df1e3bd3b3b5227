// A transport's backlog over time.

import { h, svg } from "../lib/dom.js";
import { clock, number } from "../lib/format.js";

/** The next of 1, 2, 5, 10, 20 and so on. @param {number} most @returns {number} */
function ceiling(most) {
  const power = 10 ** Math.floor(Math.log10(Math.max(most, 1)));
  return power * [1, 2, 5, 10].find((step) => step * power >= most);
}

/** @param {[number, number | undefined][]} points a time, and no count where the back end was unreachable @returns {HTMLElement} */
export function chart(points) {
  const end = points.at(-1)?.[0] ?? Date.now();
  const start = Math.min(points[0]?.[0] ?? end, end - 60000);
  const most = Math.max(0, ...points.map(([, count]) => count ?? 0));
  const top = ceiling(Math.max(most, 10));
  /** @type {number[][][]} */
  const runs = [[]];
  for (const [at, count] of points) {
    if (count === undefined) runs.push([]);
    else runs.at(-1).push([(100 * (at - start)) / (end - start), 100 - (100 * count) / top]);
  }
  const shapes = runs.filter((run) => run.length).map((run) => [
    svg("path", { class: "area", d: `M${run[0][0]},100L${run.join("L")}V100Z` }),
    svg("path", { class: "line", d: `M${run.join("L")}h0` }),
  ]);
  const label = `Waiting messages since ${clock(start)}: at most ${number(most)}`;
  const grid = svg("path", { class: "grid", d: "M0,0H100M0,50H100M0,100H100" });
  return h("figure.chart", { role: "img", "aria-label": label },
    h("div.scale", {}, [top, top / 2, 0].map((count) => h("span", {}, number(count)))),
    svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" }, grid, shapes),
    h("figcaption", {}, h("span", {}, clock(start)), h("span", {}, "backlog"), h("span", {}, clock(end))));
}
