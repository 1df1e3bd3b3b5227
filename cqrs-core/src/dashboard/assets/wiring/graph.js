// The registry as a graph of messages, transports, topics, handlers, workflows and schedules.

import { code, empty, fill, h, heading, link, search, svg } from "../lib/dom.js";
import { flows } from "./layout.js";

/** @type {Record<string, number>} */
const SIZE = { height: 30, row: 44, gap: 34, padding: 22, margin: 6 };
/** @type {string[]} */
const KINDS = ["command", "query", "event", "transport", "topic", "handler", "projection", "workflow", "schedule"];

/** @param {import("../lib/api.js").Visit} visit @returns {void} */
export function graph({ main, app, parameters }) {
  const [all, body] = [flows(app.registry), h("div")];
  const ruler = h("canvas").getContext("2d");
  ruler.font = `500 12.5px ${getComputedStyle(main).fontFamily}`;
  const width = (vertex) => Math.ceil(ruler.measureText(vertex.label).width) + SIZE.padding;
  const draw = (text) => {
    history.replaceState(null, "", link("graph", { q: text }));
    const fits = (vertex) => `${vertex.label}\n${vertex.title}`.toLowerCase().includes(text.toLowerCase());
    const shown = all.filter((flow) => flow.some(fits));
    const legend = h("p.legend", {}, KINDS.map((kind) => h("span", {}, h(`span.dot.${kind}`), kind)),
      h("span", {}, h("span.dash"), "read from the function's body"));
    fill(body, shown.length ? [legend, h("div.card.flows", {}, shown.map((flow) => h("div.flow", {}, picture(flow, width, (it) => text && fits(it)))))] : text
      ? empty("Nothing matches", "The search looks at the names of all that is drawn.")
      : empty("Nothing to draw", "Put ", code("#[command_handler]"), " on a function, and it will show here."));
  };
  const text = parameters.get("q") ?? "";
  fill(main, heading("Graph", "What each message sets off, from left to right.", search("Search the graph", text, draw)), body);
  draw(text);
}

/** @typedef {import("./layout.js").Vertex} Vertex */

/** @param {Vertex[]} flow @param {(vertex: Vertex) => number} width @param {(vertex: Vertex) => unknown} isFound @returns {SVGElement} */
function picture(flow, width, isFound) {
  const { height, row, gap, margin } = SIZE;
  /** @type {number[]} */
  const starts = [margin];
  for (let column = 0; flow.some((it) => it.column === column); column += 1) {
    starts.push(starts[column] + Math.max(...flow.filter((it) => it.column === column).map(width)) + gap);
  }
  const [left, middle] = [(it) => starts[it.column], (it) => margin + it.row * row + height / 2];
  const edges = flow.flatMap((it) => it.out).map((edge) => {
    const [x, y, toX, toY] = [left(edge.from) + width(edge.from), middle(edge.from), left(edge.to) - 5, middle(edge.to)];
    const bend = starts[edge.from.column + 1] - gap;
    // An edge that passes other nodes runs in the gap between two rows.
    const lane = y + (toY < y ? -row : row) / 2;
    const blocks = (it) => it.row === edge.from.row && it.column > edge.from.column && it.column < edge.to.column;
    const way = toX > x && !flow.some(blocks)
      ? `H${toX - gap + 5}C${toX - 12},${y} ${toX - 17},${toY} ${toX},${toY}`
      : `H${bend}C${bend + 16},${y} ${bend + 16},${lane} ${bend + (toX > x ? 30 : 0)},${lane}H${toX - (toX > x ? 28 : 0)}C${toX - 14},${lane} ${toX - 16},${toY} ${toX},${toY}`;
    const shape = svg("g", { class: `edge${edge.isGuess ? " guess" : ""}` },
      svg("path", { d: `M${x},${y}${way}` }), svg("path", { class: "tip", d: `M${toX + 5},${toY}l-6,-3.5v7z` }));
    return { ...edge, shape };
  });
  const nodes = flow.map((vertex) => {
    const light = (isOn) => () => edges.forEach(({ from, to, shape }) => shape.classList.toggle("lit", isOn && (from === vertex || to === vertex)));
    const leads = vertex.out.length ? `, leads to ${vertex.out.map(({ to }) => to.label).join(", ")}` : "";
    return svg("a", {
      href: link("registry", { q: vertex.title }), class: `node ${vertex.kind}${isFound(vertex) ? " found" : ""}`,
      "aria-label": `${vertex.kind} ${vertex.label}${leads}`,
      focus: light(true), blur: light(false), pointerenter: light(true), pointerleave: light(false),
    },
      svg("title", {}, vertex.title),
      svg("rect", { x: left(vertex), y: middle(vertex) - height / 2, width: width(vertex), height, rx: KINDS.indexOf(vertex.kind) < 3 ? 15 : 5 }),
      svg("text", { x: left(vertex) + width(vertex) / 2, y: middle(vertex) }, vertex.label));
  });
  const bottom = Math.max(...flow.map(middle)) + row / 2 + 2;
  return svg("svg", { width: starts.at(-1) - gap / 2, height: bottom }, edges.map((edge) => edge.shape), nodes);
}
