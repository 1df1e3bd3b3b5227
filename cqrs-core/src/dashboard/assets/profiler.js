// This process's latest dispatches, as trees of cause and effect.

import { get } from "./api.js";
import { code, empty, facts, fill, h, heading, problem, search, tag } from "./dom.js";
import { clock, counted, duration, indented } from "./format.js";

/** An `Entry` of `telemetry/profiler.rs`, with what it caused.
 * @typedef {{step: number, parent: number, name: string, message: any, began: number, micros: number | null,
 *   outcome: string, error?: string, transports?: string[], children: Step[]}} Step */

/** @type {number} */
const MAX_TREES = 100;
/** @type {Record<string, string>} */
const TONES = { handled: "good", queued: "transport", running: "warn", failed: "bad", panicked: "bad", cancelled: "warn" };

/** @param {import("./api.js").Visit} visit @returns {Promise<void>} */
export async function profiler({ main, app, signal }) {
  const lead = "The latest dispatches in this process, and all that each one caused.";
  if (!app.profiler) {
    fill(main, heading("Profiler", lead), empty("The profiler is off",
      "For development, add ", code(".profiler(1000)"), " to the app's builder, and mount the dashboard in that process."));
    return;
  }
  /** @type {[Step, number][][]} */
  let trees = [];
  const body = h("div");
  const draw = () => {
    const text = field.value.trim().toLowerCase();
    const fits = ([step]) => [step.name, step.outcome, step.error, step.message?.id].join("\n").toLowerCase().includes(text);
    const shown = trees.filter((rows) => rows.some(fits));
    fill(body, shown.length ? h("div.trees", {}, shown.slice(0, MAX_TREES).map((rows, at) => tree(rows, at === 0))) : text
      ? empty("Nothing matches", "The search looks at names, ids, outcomes and errors.")
      : empty("Nothing yet", "Dispatch a message in this process, and refresh."),
    shown.length > MAX_TREES && h("p.muted", {}, `The newest ${MAX_TREES} of ${counted(shown.length, "tree")}. Search to find an older one.`));
  };
  const field = search("Search the dispatches", "", draw);
  const refresh = () => get("profiler", {}, signal).then((steps) => ((trees = grow(steps)), draw()), (error) => fill(body, problem(error.message)));
  fill(main, heading("Profiler", lead, field, h("button", { click: refresh }, "Refresh")), body);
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

/** One tree, whose rows are built when it is first opened. @param {[Step, number][]} rows @param {boolean} isOpen @returns {HTMLElement} */
function tree(rows, isOpen) {
  const [[root]] = rows;
  const length = rows.reduce((most, [step]) => Math.max(most, step.began + (step.micros ?? 0) - root.began), 1);
  const failures = rows.filter(([step]) => step.message && TONES[step.outcome] === "bad").length;
  const steps = h("div.steps");
  const build = () => steps.firstChild ?? fill(steps, rows.map(([step, depth]) => row(step, depth, root.began, length)));
  if (isOpen) build();
  return h("details.card.tree", { open: isOpen, toggle: build },
    h("summary", {},
      h(`span.dot.${root.message?.kind ?? "handler"}`), h("strong", {}, root.name), tag(root.outcome, TONES[root.outcome]),
      failures > 0 && TONES[root.outcome] !== "bad" && tag(`${counted(failures, "failure")} inside`, "bad"),
      h("span.muted.small.end", {}, `${counted(rows.length, "step")} · ${took(root)} · ${clock(root.began / 1000)}`)),
    steps);
}

/** @param {Step} step @param {number} depth @param {number} start @param {number} length @returns {HTMLElement} */
function row(step, depth, start, length) {
  const { message } = step;
  const kind = message?.kind ?? "handler";
  const note = message?.received_from ? `from ${message.received_from}, attempt ${message.attempt}` : message?.phase?.replace("_", " ");
  return h("details.step", { "--depth": Math.min(depth, 12) },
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
