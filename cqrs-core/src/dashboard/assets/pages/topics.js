// The app's topics, with the lag of every service that subscribes to them.

import { get, post } from "../lib/api.js";
import { action, code, confirmed, empty, fill, h, heading, link, problem, table, tag } from "../lib/dom.js";
import { counted, duration, number } from "../lib/format.js";
import { keepFresh, update } from "../lib/live.js";
import { isLagging } from "../overview/findings.js";

/** @type {number} */
const REFRESH_MILLIS = 2000;

/** @param {import("../lib/api.js").Visit} visit @returns {void} */
export function topics({ main, app, signal }) {
  const [notice, body] = [h("div"), h("div", {}, h("p.muted", {}, "Counting…"))];
  fill(main, heading("Topics", "Each service's subscription, and how far it is behind."), notice, body);

  const remove = ({ topic, service }) => async () => {
    const detail = "The events that wait for it and those in its failure store are deleted. A worker of that service would subscribe anew. This cannot be undone.";
    if (!(await confirmed(`Remove the subscription of ${service} to ${topic}?`, detail, "Remove", "danger"))) return;
    await post("subscriptions/remove", { topic, service });
    await reload();
    return "Removed the subscription.";
  };
  const row = (own) => (it) => {
    const figure = (count, page) => (count && it.service === own ? h("a", { href: link(page, { transport: it.topic }) }, number(count)) : number(count));
    return [
      [h("strong.foreign", {}, it.service), it.service === own && [" ", tag("this service")]],
      it.lag ? tag(`${counted(it.lag, "event")} behind`, isLagging(it) ? "warn" : "plain") : tag("caught up", "good"),
      figure(it.lag, "waiting"), it.oldest_seconds === null ? "–" : duration(it.oldest_seconds), figure(it.failed, "failed"),
      ...(app.writes ? [h("div.tools", {}, action("Remove", JSON.stringify([it.topic, it.service]), remove(it), "danger"))] : []),
    ];
  };
  const section = ({ name, all, error, is_pending }) => {
    const wired = app.registry.topics?.find((topic) => topic.name === name);
    const columns = ["Service.lead", "State", "Lag.count", "Oldest.count", "Failed.count", ...(app.writes ? [".actions"] : [])];
    return h("section.wiring", {}, h("h2", {}, h("span.dot.topic"), name, h("small.muted", {}, wired?.events.map((event) => event.name).join(", "))),
      error ? problem(error) : is_pending ? h("p.muted", {}, "Counting…") : all.length ? table(columns, all.map(row(wired?.service)))
        : empty("No service has a subscription", "One begins with ", code("setup-transports"), ", or with its service's first worker."));
  };
  const reload = keepFresh(signal, notice, REFRESH_MILLIS, async (own) => {
    const { topics } = await get("subscriptions", {}, own);
    update(body, topics.length ? topics.map(section) : empty("No topics", code('#[as_message(topic = "orders")]'), " shares an event with other services."));
  });
}
