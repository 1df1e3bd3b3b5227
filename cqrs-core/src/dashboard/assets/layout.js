// Turns the registry into flows: connected nodes, each with a column and a row.

import { bare } from "./format.js";

/** @typedef {{kind: string, label: string, title: string, out: Edge[], near: Vertex[], column: number, row: number}} Vertex */
/** @typedef {{from: Vertex, to: Vertex, isGuess: boolean}} Edge */

/** A transport is drawn once for each message, or all flows would meet in it.
 * @param {any} registry @returns {Vertex[]} */
function vertices(registry) {
  /** @type {Map<string, Vertex>} */
  const all = new Map();
  const vertex = (key, kind, label, title) => {
    if (!all.has(key)) all.set(key, { kind, label, title, out: [], near: [], column: 0, row: 0 });
    return all.get(key);
  };
  const join = (from, to, isGuess = false) => {
    if (!from.out.some((edge) => edge.to === to)) from.out.push({ from, to, isGuess });
    from.near.push(to);
    to.near.push(from);
    return to;
  };
  const messages = registry.buses.flatMap((bus) => bus.messages.map((it) => [vertex(`m ${it.type}`, bus.kind, it.name, it.type), it]));
  for (const [source, message] of messages) {
    const via = (name) => join(source, vertex(`t ${message.type} ${name}`, "transport", name, name));
    message.transports.forEach(via);
    for (const handler of message.handlers) {
      const target = vertex(`h ${handler.name}`, "handler", bare(handler.name), handler.name);
      const own = handler.transport ?? handler.from_transport;
      const ways = own ? [own] : handler.phase?.startsWith("before") ? [] : message.transports;
      for (const from of ways.length ? ways.map(via) : [source]) join(from, target);
      for (const path of [...handler.sends, ...handler.mentions]) {
        join(target, vertex(`m ${path}`, "command", bare(path), path), !handler.sends.includes(path));
      }
    }
    for (const name of message.projections) join(source, vertex(`p ${name}`, "projection", name, name));
  }
  return [...all.values()];
}

/** A vertex shares the row of its first successor, and stands right of all that lead to it, unless in a cycle.
 * @param {Vertex[]} flow @returns {void} */
function arrange(flow) {
  const [seen, order, led] = [new Set(), [], new Set(flow.flatMap((it) => it.out.map((edge) => edge.to)))];
  let row = 0;
  const visit = (vertex) => {
    seen.add(vertex);
    vertex.row = row;
    for (const { to } of vertex.out) if (!seen.has(to)) visit(to);
    if (row === vertex.row) row += 1;
    order.push(vertex);
  };
  for (const vertex of [...flow.filter((it) => !led.has(it)), ...flow]) if (!seen.has(vertex)) visit(vertex);
  const placed = new Set();
  for (const vertex of order.reverse()) {
    placed.add(vertex);
    for (const { to } of vertex.out) if (!placed.has(to)) to.column = Math.max(to.column, vertex.column + 1);
  }
}

/** The flows, the largest first. @param {any} registry @returns {Vertex[][]} */
export function flows(registry) {
  const left = new Set(vertices(registry));
  /** @type {Vertex[][]} */
  const all = [];
  for (const first of left) {
    const flow = new Set([first]);
    for (const vertex of flow) {
      left.delete(vertex);
      vertex.near.forEach((other) => flow.add(other));
    }
    all.push([...flow]);
  }
  all.forEach(arrange);
  return all.sort((one, other) => other.length - one.length);
}
