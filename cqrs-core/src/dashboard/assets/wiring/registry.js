// What the app has wired, with a search.

import { code, empty, fill, h, heading, link, search, table, tag } from "../lib/dom.js";
import { bare, counted } from "../lib/format.js";

/** @param {import("../lib/api.js").Visit} visit @returns {void} */
export function registry({ main, app: { registry }, parameters }) {
  const [body, status] = [h("div"), h("span.muted", { role: "status" })];
  const draw = (text) => {
    history.replaceState(null, "", link("registry", { q: text }));
    const fits = (item) => words(item).toLowerCase().includes(text.toLowerCase());
    const buses = registry.buses.map((bus) => ({ ...bus, messages: bus.messages.filter(fits) })).filter((bus) => bus.messages.length);
    const sections = [
      section("Warnings", ["Where.lead", "Warning.wide"], registry.warnings.filter(fits), (one) =>
        [code(`${one.file}:${one.line}`), one.text]),
      ...buses.map(busSection),
      section("Projections", ["Projection.lead", "Functions.wide"], registry.projections.filter(fits), (one) =>
        [h("strong", {}, one.name), one.functions.map((it) => handler(it, tag(it.event ?? "reset", it.event ? "event" : "plain")))]),
      section("Workflows", ["Workflow.lead", "Function.wide", "Started by"], (registry.workflows ?? []).filter(fits), workflow),
      section("Topics", ["Topic.lead", "Events.wide", "Subscribed as"], (registry.topics ?? []).filter(fits), topic),
      section("Schedules", ["Sends.lead", "Function.wide"], registry.schedules.filter(fits), (one) =>
        [h("strong", {}, one.message), [handler(one, tag(one.when)), one.in_words && h("p.muted.small", {}, one.in_words)]]),
      section("Upcasters", ["Upcaster.lead", "From", "To"], registry.upcasters.filter(fits), (one) =>
        [code(one.name), one.from.join(", version "), one.to.join(", version ")]),
      section("Transports", ["Transport.lead", "DSN.wide", "Failures go to"], registry.transports.filter(fits), (one) =>
        [tag(one.name, "transport"), code(one.dsn), one.failure_transport ? tag(one.failure_transport, "transport") : "its own store"]),
      section("Services", ["Service.lead", "Needs.wide", "Built"], registry.services.filter(fits), (one) =>
        [code(one.name), one.needs.join(", ") || "–", { ready: "by the program", lazy: "on first use", per_message: "for each message" }[one.built]]),
    ].filter(Boolean);
    fill(status, counted(buses.flatMap((bus) => bus.messages).length, "message"));
    fill(body, sections.length ? sections : text
      ? empty("Nothing matches", "The search looks at names, types, files, transports and doc comments.")
      : empty("Nothing is wired", "Put ", code("#[command_handler]"), " on a function, and it will show here."));
  };
  const text = parameters.get("q") ?? "";
  fill(main, heading("Registry", "Each bus, its messages, and their handlers in running order: first in the sender, then in workers.", status, search("Search the registry", text, draw)), body);
  draw(text);
}

/** All the text in a value, without its keys. @param {unknown} value @returns {string} */
function words(value) {
  if (typeof value === "string") return value;
  return value && typeof value === "object" ? Object.values(value).map(words).join("\n") : "";
}

/** @param {string} title @param {string[]} columns @param {any[]} items @param {(item: any) => import("../lib/dom.js").Child[]} row @returns {import("../lib/dom.js").Child} */
const section = (title, columns, items, row) => items.length > 0 && h("section.wiring", {}, h("h2", {}, title), table(columns, items.map(row)));

/** @param {any} bus @returns {HTMLElement} */
function busSection({ name, kind, middleware, messages }) {
  const title = name === kind ? { command: "Commands", query: "Queries", event: "Events" }[kind] : `The ${kind} bus “${name}”`;
  const rows = messages.map((message) => [
    [h("a", { href: link("graph", { q: message.name }) }, message.name), h("code.id", {}, message.type)],
    [
      message.handlers.map((one) => handler(one, places(one))),
      message.workflows?.map((it) => h("div.handler", {}, tag(`workflow ${it}`, "workflow"))),
      message.projections.map((projection) => h("div.handler", {}, tag(`projection ${projection}`, "query"))),
      !message.handlers.length && !message.projections.length && !message.workflows &&
        (message.topic ? tag("for other services") : tag(message.unheard ? "no subscriber" : "handled by another program", "warn")),
      message.failure_handler && handler(message.failure_handler, tag("when it has failed for good", "bad")),
    ],
    route(message),
  ]);
  return h("section.wiring", {},
    h("h2", {}, h(`span.dot.${kind}`), title, middleware.length > 0 && h("small.muted", {}, `through ${middleware.join(" → ")}`)),
    table(["Message.lead", kind === "event" ? "Subscribers.wide" : "Handler.wide", "Route"], rows));
}

/** Every transport that the message goes to, and whether some of its handlers run without one.
 * @param {any} message @returns {HTMLElement} */
function route({ transports, topic, handlers, workflows = [] }) {
  const all = new Set([...transports, ...handlers.map((one) => one.transport).filter(Boolean), ...workflows.map((name) => `workflow:${name}`)]);
  return h("span.tags", {}, (!all.size || handlers.some((one) => one.in_process)) && h("span.muted", {}, "in process"),
    [...all].map((it) => (it === topic ? tag(`topic ${it}`, "topic") : tag(it, "transport"))));
}

/** @param {any} one @returns {import("../lib/dom.js").Child} */
const places = (one) => [one.in_process && tag("in process"), one.in_workers_of?.map((it) => tag(`in a worker of ${it}`, "transport"))];

/** @param {any} one @returns {import("../lib/dom.js").Child[]} */
function workflow(one) {
  const about = [`${one.file}:${one.line}`, one.steps.length && `runs ${one.steps.map(bare).join(", ")}`, one.waits.length && `waits for ${one.waits.map(({ name }) => name).join(", ")}`];
  return [
    h("a", { href: link("workflows", { name: one.name }) }, one.name),
    h("div.handler", {}, code(one.function), one.doc && h("p", {}, one.doc), h("p.muted.small", {}, about.filter(Boolean).join(" · "))),
    tag(one.start.name, one.start.kind),
  ];
}

/** @param {any} one @returns {import("../lib/dom.js").Child[]} */
function topic({ name, events, service }) {
  const roles = ({ published, subscribed }) => [published && "published", subscribed && "subscribed to"].filter(Boolean).join(" and ") || "may be published";
  return [h("a", { href: link("topics") }, name), events.map((it) => h("p", {}, tag(it.name, "event"), h("span.muted.small", {}, ` ${roles(it)}`))), service ?? "–"];
}

/** @param {any} one @param {import("../lib/dom.js").Child} [first] @returns {HTMLElement} */
function handler(one, first) {
  const notes = [
    one.phase?.replace("_", " "),
    one.priority !== 0 && `priority ${one.priority}`,
    one.from_transport && `only from ${one.from_transport}`,
    one.blocking && "blocking",
    one.retry_on_conflict > 0 && `retry_on_conflict ${one.retry_on_conflict}`,
    ...Object.entries(one.in_worker).map((option) => option.join(" ")),
  ];
  const sends = [...one.sends, ...one.mentions].map(bare);
  const about = [`${one.file}:${one.line}`, one.needs.length && `takes ${one.needs.join(", ")}`, sends.length && `sends ${sends.join(", ")}`];
  return h("div.handler", {},
    h("div.tags", {}, code(one.name), first, notes.filter(Boolean).map((note) => tag(note))),
    one.doc && h("p", {}, one.doc),
    h("p.muted.small", {}, about.filter(Boolean).join(" · ")));
}
