//! `EventBus::publish`: adds an event to the running handler's unit of work, or else runs its subscribers.

use std::sync::Arc;

use super::{AfterCommit, commit};
use crate::bus::domain_events::{defer, defer_to};
use crate::bus::unit_of_work::{Deferred, Effects, Origin};
use crate::bus::wiring::{BusRef, ResolvedBus};
use crate::future::PooledFuture;
use crate::message::trace_context::Caller;
use crate::message::{Event, Failure, Link, NewMessage, Payload, Reply, Stamps};

/// Publishes one event. `answer` makes the result from the reply and the event's causation link.
pub(crate) async fn send<T>(
    bus: BusRef,
    event: NewMessage,
    answer: impl FnOnce((Reply, Link)) -> Result<T, Failure>,
) -> Result<T, Failure> {
    let ResolvedBus { app, index } = bus.resolve()?;
    let (origin, parent) = Origin::current(&app);
    let envelope = origin.envelope(&app, index, event, true)?;
    let causation = envelope.parts.causation.clone();
    if let Some(parent) = parent {
        return answer((defer_to(&parent, envelope)?, causation));
    }
    // Outside a unit of work there are no phases, and all subscribers run in one pass.
    let mut envelope = defer(&app, envelope)?.envelope;
    envelope.parts.phase = None;
    let event = Effects::one(Deferred::new(envelope));
    commit::record_events(&app, &event);
    let published = AfterCommit::with(app, event).run_for(Some(causation.clone())).await;
    answer((published.into_outcome(&causation)?, causation))
}

/// [`send`], for a caller that only wants to know whether it failed. It is compiled once, and not for each event type.
#[inline(never)]
pub(crate) fn send_now(bus: BusRef, event: NewMessage) -> PooledFuture {
    PooledFuture::new(|| send(bus, event, |_| Ok(Reply::new(()))))
}

/// Publishes all events in one unit of work.
pub(crate) async fn send_all(
    bus: &ResolvedBus,
    events: Vec<Arc<dyn Event>>,
    stamps: Stamps,
    caller: Option<Caller>,
) -> Result<(), Failure> {
    let Some(ty) = events.first().map(|event| event.__type()) else { return Ok(()) };
    let (sender, parent) = Origin::current(&bus.app);
    let (origin, group) = sender.open_group(&bus.app, ty, parent.as_ref())?;
    for event in events {
        let event =
            NewMessage { ty, payload: Payload::Shared(event), stamps: stamps.clone(), caller };
        group.push(defer(&bus.app, origin.envelope(&bus.app, bus.index, event, true)?)?)?;
    }
    let Some(cause) = origin.cause.filter(|_| group.is_root()) else { return Ok(group.release()?) };
    let after = AfterCommit::new(bus.app.clone());
    commit::commit(&group, &after, &[]).await?;
    after.run_for(Some(Link(Arc::clone(&cause)))).await.into_outcome(&cause).map(drop)
}
