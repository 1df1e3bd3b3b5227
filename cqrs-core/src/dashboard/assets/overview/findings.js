// Reads from the overview what is wrong, the worst first.

import { link } from "../lib/dom.js";
import { counted, duration, moment, number } from "../lib/format.js";

/** @typedef {{tone: "bad" | "warn", title: string, detail?: string, href?: string}} Finding */

/** How long a message may wait in a queue, in a subscription and in the outbox before that is a finding. @type {Record<string, number>} */
const MAX_WAIT_SECONDS = { queue: 60, subscription: 60, outbox: 3 };

/** A worker shows only some seconds after its start. @type {number} */
const MAX_SECONDS_WITHOUT_WORKER = 5;

/** @type {number} */
const OVERDUE_MILLIS = 10000;

/** @param {{next_run: string | null}} schedule @returns {boolean} */
export const isOverdue = ({ next_run }) => Boolean(next_run) && Date.now() - new Date(next_run) > OVERDUE_MILLIS;

/** A queue's failed messages, with those in failure transports. `undefined` while those are being counted.
 * @param {any} queue @param {any[]} queues @returns {number | undefined} */
export function failuresOf({ name, count, holds_failures, failure_transport }, queues) {
  const stores = holds_failures ? [] : queues.filter((it) => it.holds_failures);
  if (stores.some((store) => store.name === failure_transport && !store.origins)) return undefined;
  return stores.reduce((sum, { origins }) => sum + (origins && Object.hasOwn(origins, name) ? origins[name] : 0), count?.failed ?? 0);
}

/** @param {number} count @returns {string} */
const messagesWait = (count) => `${counted(count, "message")} ${count === 1 ? "waits" : "wait"}`;

/** @param {any} queue @param {any} overview @returns {(Finding | false)[]} */
function ofQueue(queue, { queues, workers }) {
  const { name, count, paused, holds_failures, origins } = queue;
  if (!count) return [];
  const href = link("failed", { transport: name });
  // A failure transport answers only for the messages that no other queue counts.
  const known = holds_failures ? Object.entries(origins ?? {}).filter(([origin]) => queues.some((it) => it.name === origin && !it.holds_failures)) : [];
  const failed = (failuresOf(queue, queues) ?? count.failed ?? 0) - known.reduce((sum, [, total]) => sum + total, 0);
  const failures = failed > 0 && { tone: "bad", title: `${counted(failed, "message")} ${failed === 1 ? "has" : "have"} failed in ${name}`, href };
  if (count.error) return [{ tone: "bad", title: `${name} cannot be reached`, detail: count.error }, failures];

  const waited = (seconds) => (seconds == null ? "" : `The oldest has waited for ${duration(seconds)}. `);
  const mayHaveWorker = workers.error || workers.is_pending || workers.all.some((it) => it.more || it.transports.includes(name));
  const isDeserted = !mayHaveWorker && (count.oldest_seconds ?? Infinity) > MAX_SECONDS_WITHOUT_WORKER;
  const waiting = link("waiting", { transport: name });
  return [
    failures,
    count.outbox_oldest_seconds > MAX_WAIT_SECONDS.outbox && {
      tone: "warn", title: `${messagesWait(count.outbox)} in the outbox for ${name}`, href: link("waiting", { transport: name, state: "outbox" }),
      detail: `${waited(count.outbox_oldest_seconds)}A worker relays them while the transport is up.`,
    },
    paused && { tone: "warn", title: `${name} is paused`, detail: `${messagesWait(count.ready)} until it is resumed.`, href: waiting },
    !paused && count.ready > 0 && (isDeserted || count.oldest_seconds > MAX_WAIT_SECONDS.queue) && {
      tone: "warn", title: `${messagesWait(count.ready)} in ${name}`, href: waiting,
      detail: `${waited(count.oldest_seconds)}${isDeserted ? "No worker for it is listed." : "Its workers are behind."}`,
    },
  ];
}

/** @param {any} subscription @returns {boolean} */
export const isLagging = ({ oldest_seconds }) => oldest_seconds > MAX_WAIT_SECONDS.subscription;

/** @param {any} overview @param {any} registry @returns {Finding[]} */
export function findings(overview, registry) {
  const { queues, workers, projections, schedules, stuck_workflows, topics } = overview;
  const lists = [["The workers", workers], ["The projections", projections], ["The schedules", schedules], ["The workflows", stuck_workflows]];
  // This service's own subscriptions are among its queues.
  const isOthers = ({ topic, service }) => !registry.topics?.some((it) => it.name === topic && it.service === service);
  const stuck = Object.values(Object.groupBy(stuck_workflows.all, ({ name, state }) => `${state} ${name}`));
  const all = [
    queues.map((queue) => ofQueue(queue, overview)),
    workers.all.map(({ host, pid, stalls }) => stalls?.length > 0 && { tone: "bad", title: `The worker on ${host}, pid ${pid}, has stalled`, detail: stalls[0] }),
    projections.all.map(({ name, error }) => error !== null && { tone: "bad", title: `The projection ${name} keeps failing`, detail: error }),
    schedules.all.map((one) => (one.error !== null
      ? { tone: "bad", title: `The schedule ${one.name} has failed`, detail: one.error }
      : isOverdue(one) && { tone: "warn", title: `The schedule ${one.name} is overdue`, detail: `It was due at ${moment(one.next_run)}.` })),
    stuck.map((counts) => {
      const [{ name, state }, total] = [counts[0], counts.reduce((sum, { count }) => sum + count, 0)];
      const what = state === "parked" ? `${total === 1 ? "is" : "are"} parked` : "could not compensate";
      return { tone: "bad", title: `${counted(total, "instance")} of ${name} ${what}`, href: link("workflows", { name, state }) };
    }),
    topics.flatMap(({ all }) => all).filter(isOthers).map((it) => [
      it.failed > 0 && { tone: "warn", title: `${it.service} has failed on ${counted(it.failed, "event")} of ${it.topic}`, href: link("topics") },
      isLagging(it) && { tone: "warn", title: `${it.service} is ${number(it.lag)} behind on ${it.topic}`, detail: `The oldest event has waited for ${duration(it.oldest_seconds)}.`, href: link("topics") },
    ]),
    lists.map(([what, { error }]) => error && { tone: "warn", title: `${what} cannot be read`, detail: error }),
  ];
  return all.flat(Infinity).filter(Boolean).sort((one, other) => (other.tone === "bad") - (one.tone === "bad"));
}

/** Whether some back end has yet to answer for the first time. @param {any} overview @returns {boolean} */
export const isPending = ({ queues, workers, projections, schedules, stuck_workflows, topics }) =>
  queues.some(({ count }) => !count) || [workers, projections, schedules, stuck_workflows, ...topics].some((list) => list.is_pending);
