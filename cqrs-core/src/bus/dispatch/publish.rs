//! `EventBus::publish`: adds an event to the running handler's unit of work, or else runs its subscribers.

use std::future::ready;
use std::sync::Arc;

use super::{AfterCommit, Answer, commit};
use crate::bus::domain_events::{defer, defer_to};
use crate::bus::unit_of_work::{Deferred, Effects, Origin};
use crate::bus::wiring::{BusRef, ResolvedBus};
use crate::future::{Detached, PooledFuture};
use crate::message::trace_context::Caller;
use crate::message::{BusError, Event, Failure, Link, NewMessage, Payload};

pub(crate) async fn send(bus: BusRef, event: NewMessage) -> Answer {
    let (outcome, causation) = start(bus, event)?;
    Ok((outcome.await?, causation))
}

/// Returns the future of the event's subscribers, if they run now, and the event's causation link.
pub(crate) fn start(
    bus: BusRef,
    event: NewMessage,
) -> Result<(Detached<PooledFuture>, Link), BusError> {
    let ResolvedBus { app, index } = bus.resolve()?;
    let (origin, parent) = Origin::current(&app);
    let envelope = origin.envelope(&app, index, event, true)?;
    let causation = envelope.parts.causation.clone();
    if let Some(parent) = parent {
        let reply = defer_to(&parent, envelope)?;
        return Ok((Detached::new(PooledFuture::new(|| ready(Ok(reply)))), causation));
    }
    // Outside a unit of work there are no phases, and all subscribers run in one pass.
    let mut envelope = defer(&app, envelope)?.envelope;
    envelope.parts.phase = None;
    let published = Effects::one(Deferred::new(envelope));
    commit::record_events(&app, &published);
    Ok((AfterCommit::with(app, published).run_for(Some(causation.clone())), causation))
}

/// Publishes all events in one unit of work.
pub(crate) async fn send_all(
    bus: &ResolvedBus,
    events: Vec<Arc<dyn Event>>,
    caller: Option<Caller>,
) -> Result<(), Failure> {
    let Some(ty) = events.first().map(|event| event.__type()) else { return Ok(()) };
    let (sender, parent) = Origin::current(&bus.app);
    let (origin, group) = sender.open_group(&bus.app, ty, parent.as_ref())?;
    for event in events {
        let event = NewMessage { caller, ..NewMessage::new(ty, Payload::Shared(event)) };
        group.push(defer(&bus.app, origin.envelope(&bus.app, bus.index, event, true)?)?)?;
    }
    if !group.is_root() {
        return Ok(group.release()?);
    }
    let after = AfterCommit::new(bus.app.clone());
    commit::commit(&group, &after, &[]).await?;
    after.run_for(origin.cause.map(Link)).await.map(drop)
}
