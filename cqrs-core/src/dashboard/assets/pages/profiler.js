// This process's latest dispatches, as trees of cause and effect.

import { get } from "../lib/api.js";
import { code, empty, facts, fill, h, heading, link, problem, search, tag } from "../lib/dom.js";
import { clock, counted, duration, indented } from "../lib/format.js";

/** An `Entry` of `telemetry/profiler.rs`, with what it caused.
 * @typedef {{step: number, parent: number, name: string, message: any, began: number, micros: number | null,
 *   outcome: string, error?: string, transports?: string[], children: Step[]}} Step */

/** @type {number} */
const MAX_TREES = 100;
/** A shorter text would be found in ids by chance. @type {number} */
const MIN_PART_OF_ID = 8;
/** @type {Record<string, string>} */
const TONES = { handled: "good", queued: "transport", running: "warn", failed: "bad", panicked: "bad", cancelled: "warn" };

/** @param {import("../lib/api.js").Visit} visit @returns {Promise<void>} */
export async function profiler({ main, app, parameters, signal }) {
  const lead = "The latest dispatches in this process, and all that each one caused.";
  if (!app.profiler) {
    fill(main, heading("Profiler", lead), empty("The profiler is off",
      "For development, add ", code(".profiler(1000)"), " to the app's builder, and mount the dashboard in that process."));
    return;
  }
  /** @type {[Step, number][][]} */
  let trees = [];
  /** The trees and steps that are open, which a refresh or a search keeps. @type {Set<string>} */
  const opened = new Set();
  const body = h("div");
  const draw = () => {
    const text = field.value.trim().toLowerCase();
    history.replaceState(null, "", link("profiler", { q: field.value.trim(), order: order.value }));
    const fits = ([{ name, outcome, error, message }]) =>
      [name, outcome, error, message?.payload, message?.stamps, text.length >= MIN_PART_OF_ID && message?.id].filter(Boolean).join("\n").toLowerCase().includes(text);
    const shown = trees.filter((rows) => rows.some(fits));
    if (order.value === "slowest") shown.sort((one, other) => length(other) - length(one));
    fill(body, shown.length ? h("div.trees", {}, shown.slice(0, MAX_TREES).map((rows) => tree(rows, opened, (row) => text && fits(row)))) : text
      ? empty("Nothing matches", "The search looks at names, payloads, stamps, ids, outcomes and errors.")
      : empty("Nothing yet", "Dispatch a message in this process, and refresh."),
    shown.length > MAX_TREES && h("p.muted", {}, `The first ${MAX_TREES} of ${counted(shown.length, "tree")}. Search to find another.`));
  };
  const field = search("Search the dispatches", parameters.get("q") ?? "", draw);
  const order = h("select", { "aria-label": "Order", change: draw },
    h("option", { value: "" }, "Newest first"), h("option", { value: "slowest", selected: parameters.get("order") === "slowest" }, "Slowest first"));
  const refresh = () => get("profiler", {}, signal).then((steps) => ((trees = grow(steps)), draw()), (error) => fill(body, problem(error.message)));
  fill(main, heading("Profiler", lead, field, order, h("button", { click: refresh }, "Refresh")), body);
  await refresh();
}

/** Each tree as its steps with their depths, the newest tree first. @param {Step[]} steps @returns {[Step, number][][]} */
function grow(steps) {
  const [byNumber, queued, roots] = [new Map(), new Map(), []];
  for (const step of steps) {
    step.children = [];
    // A delivery belongs under the dispatch that queued it.
    const parent = step.message?.received_from ? queued.get(step.message.id) : byNumber.get(step.parent);
    (parent?.children ?? roots).push(step);
    byNumber.set(step.step, step);
    if (step.message && !step.message.received_from && queued.get(step.message.id)?.outcome !== "queued") queued.set(step.message.id, step);
  }
  // A panic's text is known only in the handler where it began.
  for (const step of steps.toReversed()) if (step.outcome === "panicked") step.error ??= step.children.findLast((it) => it.outcome === "panicked")?.error;
  return roots.reverse().map((root) => {
    const [rows, stack] = [[], [[root, 0]]];
    while (stack.length) {
      const [step, depth] = stack.pop();
      rows.push([step, depth]);
      for (const child of step.children.toReversed()) stack.push([child, depth + 1]);
    }
    return rows;
  });
}

/** @param {Step} step @returns {string} */
const took = ({ micros }) => (micros === null ? "…" : duration(micros / 1e6));

/** The microseconds from a tree's first dispatch to the end of its last step, with its waits in queues.
 * @param {[Step, number][]} rows @returns {number} */
const length = (rows) => rows.reduce((most, [step]) => Math.max(most, step.began + (step.micros ?? 0) - rows[0][0].began), 1);

/** The attributes of a `details` whose state is kept in `opened`.
 * @param {Set<string>} opened @param {string} key @returns {import("../lib/dom.js").Attributes} */
const remembered = (opened, key) => ({ open: opened.has(key), toggle: ({ target }) => (target.open ? opened.add(key) : opened.delete(key)) });

/** One tree, whose rows are built when it is first opened.
 * @param {[Step, number][]} rows @param {Set<string>} opened @param {(row: [Step, number]) => unknown} isFound @returns {HTMLElement} */
function tree(rows, opened, isFound) {
  const [[[root]], whole] = [rows, length(rows)];
  const failures = rows.filter(([step]) => step.message && TONES[step.outcome] === "bad").length;
  const isRunning = rows.some(([step]) => step.micros === null);
  const steps = h("div.steps");
  const element = h("details.card.tree", remembered(opened, `tree ${root.step}`),
    h("summary", {},
      h(`span.dot.${root.message?.kind ?? "handler"}`), h("strong", {}, root.name), tag(root.outcome, TONES[root.outcome]),
      failures > 0 && TONES[root.outcome] !== "bad" && tag(`${counted(failures, "failure")} inside`, "bad"),
      h("code.muted.excerpt", {}, root.message?.payload),
      h("span.muted.small.end", {}, `${counted(rows.length, "step")} · ${isRunning ? "over " : ""}${duration(whole / 1e6)} in all · ${clock(root.began / 1000)}`)),
    steps);
  const build = () => steps.firstChild ?? fill(steps, rows.map((it) => row(it, root.began, whole, { ...remembered(opened, `step ${it[0].step}`), "data-found": Boolean(isFound(it)) })));
  element.addEventListener("toggle", build);
  if (element.open) build();
  return element;
}

/** @param {[Step, number]} row @param {number} start @param {number} length @param {import("../lib/dom.js").Attributes} attributes @returns {HTMLElement} */
function row([step, depth], start, length, attributes) {
  const { message } = step;
  const kind = message?.kind ?? "handler";
  const note = message?.received_from ? `from ${message.received_from}, attempt ${message.attempt}` : message?.phase?.replace("_", " ");
  return h("details.step", { ...attributes, "--depth": Math.min(depth, 12) },
    h("summary", {},
      h("span.what", {}, h(`span.dot.${kind}`), message ? h("strong", {}, step.name) : code(step.name),
        note && h("span.muted.small", {}, note),
        step.outcome !== "handled" && tag(step.transports ? `queued in ${step.transports.join(", ")}` : step.outcome, TONES[step.outcome])),
      h(`span.span.${kind}`, { "--from": (step.began - start) / length, "--part": (step.micros ?? 0) / length, "aria-hidden": "true" }),
      h("span.took", {}, took(step))),
    facts([
      ["Outcome", step.outcome],
      ["Error", step.error && h("pre", {}, step.error)],
      ["Began", `${duration((step.began - start) / 1e6)} into this tree`],
      ["Bus", message?.bus],
      ["Sent at", message?.caller && code(message.caller)],
      ["Id", message && code(message.id)],
      ["Stamps", message?.stamps.length > 0 && h("span.tags", {}, message.stamps.map((stamp) => tag(stamp)))],
      ["Payload", message?.payload && h("pre", {}, indented(message.payload))],
    ]));
}
