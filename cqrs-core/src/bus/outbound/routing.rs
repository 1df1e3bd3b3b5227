//! Which transports a message goes to, and which handlers are left to run here.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::intended_readers::Intended;
use super::send::OutboundMessage;
use super::{deduplication, ordering};
use crate::bus::handler::adapter::Handler;
use crate::bus::unit_of_work::scope::Waiting;
use crate::bus::wiring::app_inner::Entry;
use crate::bus::{AppInner, LOG};
use crate::codec::{self, header};
use crate::message::stamp::StampType;
use crate::message::text::{printable, suggest};
use crate::message::{
    BusError, Deduplicate, Delay, DelayUntil, Envelope, ErrorKind, OrderingKey, Phase, Stamps, Via,
};
use crate::message::{Here, OfTick};
use crate::telemetry::spans;
use crate::transport::{Endpoint, Outgoing, units};

/// Whether a transport, or a stamp that asks for one, has a say in this message.
pub(crate) fn concerns(entry: &Entry, stamps: &Stamps) -> bool {
    !entry.route.is_empty()
        || entry.missing_transport.is_some()
        || entry.handlers.iter().any(|handler| handler.options.transport.is_some())
        || stamps.get::<Via>().is_some()
        || needs_queue(entry, stamps).is_some()
}

/// What the message has that only a queue can see to.
fn needs_queue(entry: &Entry, stamps: &Stamps) -> Option<&'static str> {
    let all = [
        (stamps.get::<Deduplicate>().is_some(), "`Deduplicate`"),
        (stamps.get::<Delay>().is_some(), "a `Delay`"),
        (stamps.get::<DelayUntil>().is_some(), "a `DelayUntil`"),
        (is_ordered(entry, stamps), "an ordering key"),
    ];
    all.into_iter().find_map(|(has, what)| has.then_some(what))
}

fn is_ordered(entry: &Entry, stamps: &Stamps) -> bool {
    entry.ty.ordering_key().is_some() || stamps.get::<OrderingKey>().is_some()
}

#[derive(Default)]
pub(crate) struct Plan<'a> {
    /// The message's own transports.
    routed: Vec<&'a Endpoint>,
    /// Further ones, for the subscribers that name them.
    pinned: Vec<&'a Endpoint>,
    delay: Duration,
    /// The end of a `DelayUntil`.
    until: Option<Instant>,
}

pub(crate) fn plan<'a>(
    app: &'a AppInner,
    entry: &Entry,
    stamps: &Stamps,
) -> Result<Plan<'a>, BusError> {
    let name = entry.ty.name();
    let refuse = |why: String| BusError::new(ErrorKind::Routing, why);
    let mut plan = Plan::default();
    if stamps.get::<Here>().is_some() {
        return Ok(plan);
    }

    for via in stamps.all::<Via>().map(Via::transport) {
        let transport = app.transport(via).ok_or_else(|| {
            let hint = suggest(via, app.transports.iter().map(|known| &*known.name));
            refuse(format!(
                "`{name}` cannot go via `{}`: the app has no such transport; {hint}",
                printable(via)
            ))
        })?;
        if let Some(why) = entry.ty.why_unroutable().filter(|_| transport.queue.is_some()) {
            return Err(refuse(format!("`{name}` cannot go via `{via}`: {why}")));
        }
        if !plan.has(via) {
            plan.routed.push(transport);
        }
    }
    if plan.routed.is_empty() {
        if let Some(missing) = &entry.missing_transport {
            return Err(refuse(format!(
                "`{name}` is routed to `{missing}`, which this app lacks; add `.transport(\"{missing}\", dsn)`"
            )));
        }
        plan.routed.extend(entry.route.iter().map(|at| &app.transports[*at]));
    }
    for pin in entry.handlers.iter().filter_map(|handler| handler.options.transport.as_deref()) {
        if !plan.has(pin) {
            plan.pinned.extend(app.transport(pin));
        }
    }

    let Some(what) = needs_queue(entry, stamps) else { return Ok(plan) };
    if plan.all().next().is_none() {
        return Err(refuse(format!(
            "`{name}` has {what} and no transport to wait in; route it, or add a `Via` stamp"
        )));
    }
    if is_ordered(entry, stamps)
        && let Some(why) = plan.all().find_map(|transport| ordering::refusal(name, transport))
    {
        return Err(refuse(why));
    }
    let left = stamps
        .get()
        .map(|DelayUntil(time)| time.duration_since(app.clock.now()).unwrap_or_default());
    plan.delay = stamps.get().map_or(Duration::ZERO, |Delay(delay)| *delay);
    for (wait, stamp) in [(Some(plan.delay), "a `Delay` of"), (left, "a `DelayUntil` in")] {
        if wait > Some(units::MAX_DURATION) {
            return Err(refuse(format!(
                "`{name}` has {stamp} more than 100 years; check its unit"
            )));
        }
    }
    if let Some(left) = left.filter(|left| *left > plan.delay) {
        (plan.delay, plan.until) = (left, Some(Instant::now() + left));
    }
    Ok(plan)
}

fn warn_once(app: &AppInner, stamp: &StampType) {
    if app.warned_types.lock().insert(stamp.key.id) {
        tracing::warn!(target: LOG, "{}", stamp.loss_warning());
    }
}

impl Plan<'_> {
    fn all(&self) -> impl Iterator<Item = &&Endpoint> {
        self.routed.iter().chain(&self.pinned)
    }

    fn has(&self, name: &str) -> bool {
        self.all().any(|transport| &*transport.name == name)
    }

    /// Whether the message is handled in this process: it has no route, or one to `sync://`.
    pub(crate) fn runs_here(&self) -> bool {
        self.routed.is_empty() || self.routed.iter().any(|transport| transport.queue.is_none())
    }

    /// The names of the transports in which the message will wait.
    pub(crate) fn names(&self) -> Vec<Arc<str>> {
        self.all()
            .filter(|transport| transport.queue.is_some())
            .map(|transport| Arc::clone(&transport.name))
            .collect()
    }

    pub(crate) fn encode(
        &self,
        app: &AppInner,
        envelope: &Envelope,
    ) -> Result<Vec<Waiting>, BusError> {
        let mut sends = Vec::new();
        for (at, transport) in self.all().enumerate() {
            let Some(queue) = &transport.queue else { continue };
            let entry = app.buses[envelope.bus_index].entry(envelope.ty);
            // A type that only another program reads may be written in a form that suits that one alone.
            let on_unreadable = |why: String| {
                if app.is_for_tests() || entry.is_handled_from(&queue.name) {
                    return Err(why);
                }
                if app.warned_types.lock().insert(envelope.ty.key.id) {
                    tracing::warn!(target: LOG, name = envelope.name(), transport = &*queue.name, "a message is sent, but unless its reader has a type of its own for it, {why}");
                }
                Ok(())
            };
            let (limits, serializer) =
                (queue.settings.limits, queue.settings.serializer.as_deref());
            let mut packet = codec::encode(envelope, limits, serializer, &on_unreadable)?;
            if at >= self.routed.len() {
                packet.set_header(header::AUDIENCE, header::PINNED);
            }
            if let pinned @ 1.. = entry.pinned_to(&queue.name) {
                packet.set_header(header::SUBSCRIBERS, pinned);
                Intended::write(queue, &entry, &mut packet);
            }
            for (stamp, _) in envelope.stamps.iter().filter(|(ty, _)| ty.is_lost_in_queues()) {
                warn_once(app, stamp);
            }
            if !self.delay.is_zero() {
                packet.set_header(header::DELAY, self.delay.as_millis());
            }
            if let Some(key) = ordering::key_of(envelope)? {
                packet.set_header(header::ORDERING_KEY, key);
            }
            spans::create(envelope, &queue.name, &mut packet);
            let key = deduplication::key_of(app, envelope, &mut packet)?;
            let outgoing = Outgoing {
                packet,
                delay: self.delay,
                tick: envelope.stamps.get::<OfTick>().cloned(),
            };
            // Now, or it would commit to an outbox that it can never leave.
            queue.backend.check(&outgoing).map_err(|error| {
                let text = format!("transport `{}` cannot take `{}`", queue.name, envelope.name());
                BusError::caused(ErrorKind::Codec, text, error)
            })?;
            sends.push(Waiting::Send(OutboundMessage {
                key,
                until: self.until,
                queue: Arc::clone(queue),
                outgoing,
                ty: envelope.ty,
                causation: Arc::clone(&envelope.causation),
            }));
        }
        Ok(sends)
    }

    /// The after-commit subscribers that no worker will run.
    pub(crate) fn remaining(&self, entry: &Entry) -> Vec<Arc<Handler>> {
        let on_the_spot = |handler: &Handler| {
            let mut all = self.all().enumerate().filter(|(_, transport)| transport.queue.is_none());
            all.any(|(at, transport)| handler.hears_from(&transport.name, at >= self.routed.len()))
        };
        let unbound = |handler: &Handler| {
            handler.options.transport.is_none() && handler.options.from_transport.is_none()
        };
        let here = |handler: &&Arc<Handler>| {
            (self.routed.is_empty() && unbound(handler)) || on_the_spot(handler)
        };
        entry.in_phase(Phase::AfterCommit).filter(here).cloned().collect()
    }
}
