// Turns the registry into flows: connected nodes, each with a column and a row.

import { bare } from "../lib/format.js";

/** @typedef {{kind: string, label: string, title: string, out: Edge[], near: Vertex[], column: number, row: number}} Vertex */
/** @typedef {{from: Vertex, to: Vertex, isGuess: boolean}} Edge */

/** A transport or a topic is drawn once for each message, or all flows would meet in it.
 * @param {any} registry @returns {Vertex[]} */
function vertices(registry) {
  /** @type {Map<string, Vertex>} */
  const all = new Map();
  const vertex = (key, kind, label, title) => {
    if (!all.has(key)) all.set(key, { kind, label, title, out: [], near: [], column: 0, row: 0 });
    return all.get(key);
  };
  const join = (from, to, isGuess = false) => {
    const known = from.out.find((edge) => edge.to === to);
    if (known) known.isGuess &&= isGuess;
    else from.out.push({ from, to, isGuess });
    from.near.push(to);
    to.near.push(from);
    return to;
  };
  const messages = registry.buses.flatMap((bus) => bus.messages.map((it) => [vertex(`m ${it.type}`, bus.kind, it.name, it.type), it]));
  const byPath = (path) => vertex(`m ${path}`, "command", bare(path), path);
  const sender = (one, kind = "handler", label = bare(one.name)) => {
    const own = vertex(`h ${one.name}`, kind, label, one.name);
    for (const path of [...one.sends, ...one.mentions]) join(own, byPath(path), !one.sends.includes(path));
    return own;
  };
  const workflow = (name) => vertex(`w ${name}`, "workflow", name, name);
  for (const [source, message] of messages) {
    const isTopic = (name) => registry.topics?.some((it) => it.name === name);
    const via = (name) => join(source, vertex(`t ${message.type} ${name}`, isTopic(name) ? "topic" : "transport", name, name));
    message.transports.forEach(via);
    for (const handler of message.handlers) {
      for (const from of [...(handler.in_workers_of ?? []).map(via), ...(handler.in_process || !handler.in_workers_of ? [source] : [])]) join(from, sender(handler));
    }
    if (message.failure_handler) {
      const last = sender(message.failure_handler, "handler", `${bare(message.failure_handler.name)} (on failure)`);
      for (const from of message.transports.length ? message.transports.map(via) : [source]) join(from, last);
    }
    for (const name of message.workflows ?? []) join(message.topic ? via(message.topic) : source, workflow(name));
    for (const name of message.projections) join(source, vertex(`p ${name}`, "projection", name, name));
  }
  for (const { name, start, steps } of registry.workflows ?? []) {
    if (!workflow(name).near.length) join(byPath(start.type), workflow(name));
    for (const path of steps) join(workflow(name), byPath(path), true);
  }
  for (const schedule of registry.schedules) {
    const [sent] = messages.find(([, it]) => it.name === schedule.message) ?? [byPath(schedule.message)];
    join(sender(schedule, "schedule", `${bare(schedule.name)}, ${schedule.when}`), sent);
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
