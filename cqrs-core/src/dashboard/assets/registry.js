// What the app has wired, with a search.

import { code, empty, fill, h, heading, link, search, table, tag } from "./dom.js";
import { bare, counted } from "./format.js";

/** @param {import("./api.js").Visit} visit @returns {void} */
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
  fill(main, heading("Registry", "Each bus, its messages, and their handlers in running order.", status, search("Search the registry", text, draw)), body);
  draw(text);
}

/** All the text in a value, without its keys. @param {unknown} value @returns {string} */
function words(value) {
  if (typeof value === "string") return value;
  return value && typeof value === "object" ? Object.values(value).map(words).join("\n") : "";
}

/** @param {string} title @param {string[]} columns @param {any[]} items @param {(item: any) => import("./dom.js").Child[]} row @returns {import("./dom.js").Child} */
const section = (title, columns, items, row) => items.length > 0 && h("section.wiring", {}, h("h2", {}, title), table(columns, items.map(row)));

/** @param {any} bus @returns {HTMLElement} */
function busSection({ name, kind, middleware, messages }) {
  const title = name === kind ? { command: "Commands", query: "Queries", event: "Events" }[kind] : `The ${kind} bus “${name}”`;
  const rows = messages.map((message) => [
    [h("a", { href: link("graph", { q: message.name }) }, message.name), h("code.id", {}, message.type)],
    [
      message.handlers.map((one) => handler(one)),
      message.projections.map((projection) => h("div.handler", {}, tag(`projection ${projection}`, "query"))),
      !message.handlers.length && !message.projections.length && tag(message.unheard ? "no subscriber" : "handled by another program", "warn"),
    ],
    message.transports.length ? h("span.tags", {}, message.transports.map((it) => tag(it, "transport"))) : h("span.muted", {}, "in process"),
  ]);
  return h("section.wiring", {},
    h("h2", {}, h(`span.dot.${kind}`), title, middleware.length > 0 && h("small.muted", {}, `through ${middleware.join(" → ")}`)),
    table(["Message.lead", kind === "event" ? "Subscribers.wide" : "Handler.wide", "Route"], rows));
}

/** @param {any} one @param {HTMLElement} [first] @returns {HTMLElement} */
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
    h("div.tags", {}, code(one.name), first, one.transport && tag(one.transport, "transport"), notes.filter(Boolean).map((note) => tag(note))),
    one.doc && h("p", {}, one.doc),
    h("p.muted.small", {}, about.filter(Boolean).join(" · ")));
}
