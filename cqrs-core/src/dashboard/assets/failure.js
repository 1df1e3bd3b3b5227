// One failed message, with its payload and its errors.

import { get, post } from "./api.js";
import { code, confirmed, facts, fill, h, modal, problem, tag, toast } from "./dom.js";
import { indented, moment, number } from "./format.js";

/** @type {number} */
const MAX_SHOWN = 100000;

/** @param {{name: string, place: string}} row @param {boolean} mayWrite @param {() => void} changed @returns {Promise<void>} */
export async function openFailure({ name, place }, mayWrite, changed) {
  const [notice, body] = [h("div"), h("div", {}, h("p.muted", {}, "Reading…"))];
  const change = async (verb, done) => {
    if (verb === "remove" && !(await confirmed("Remove this message?", "This cannot be undone.", "Remove", "danger"))) return;
    for (const button of actions) button.disabled = true;
    try {
      await post(`failed/${verb}/one`, { place });
      dialog.close();
      toast(done);
      changed();
    } catch (error) {
      fill(notice, problem(error.message));
      for (const button of actions) button.disabled = false;
    }
  };
  const actions = !mayWrite ? [] : [
    h("button.primary", { click: () => change("retry", "Sent it back to its queue.") }, "Retry"),
    h("button.danger", { click: () => change("remove", "Removed it.") }, "Remove"),
  ];
  const close = h("button", { autofocus: true, click: () => dialog.close() }, "Close");
  const dialog = modal("sheet", name, h("header", {}, h("h2.foreign", {}, name), h("div.tools", {}, actions, close)), notice, body);
  fill(body, await get("failed/one", { place }).then(details, (error) => problem(error.message)));
}

/** @param {any} message @returns {import("./dom.js").Child} */
function details(message) {
  const text = message.payload ?? message.payload_hex;
  const isCut = text.length > MAX_SHOWN;
  const headers = Object.entries(message.headers).filter(([name]) => name !== "X-Cqrs-History");
  return [
    facts([
      ["Id", code(message.id)],
      ["Transport", tag(message.transport, "transport")],
      ["Stored in", message.stored_in !== message.transport && tag(message.stored_in, "transport")],
      ["Attempts", number(message.attempts)],
    ]),
    h("h3", {}, message.payload === undefined ? "Payload, in hexadecimal" : "Payload"),
    h("pre.payload", {}, isCut ? `${text.slice(0, MAX_SHOWN)}…` : indented(text)),
    isCut && h("p.muted", {}, "This is its beginning. The console's ", code("failed show ID --format json"), " has all."),
    message.errors.length > 0 && h("h3", {}, "Errors, newest first"),
    message.errors.toReversed().map((error) =>
      h("div.error", {},
        h("p.muted", {}, `Attempt ${error.attempt}, ${moment(error.at)}`, error.handler && [", in ", code(error.handler)]),
        h("pre", {}, error.causes.join("\ncaused by: ")))),
    h("details", {}, h("summary", {}, "Headers"), facts(headers.map(([name, value]) => [name, code(value)]))),
  ];
}
