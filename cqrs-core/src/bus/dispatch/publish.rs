//! `EventBus::publish`: adds an event to the running handler's unit of work, or else runs its subscribers.

use std::mem::take;
use std::panic::resume_unwind;
use std::sync::Arc;

use super::after_commit::Published;
use super::pipeline::Pipeline;
use super::{AfterCommit, Answer, commit, subscribers};
use crate::bus::domain_events::{defer, transports};
use crate::bus::unit_of_work::{Deferred, Effect, Frame, NewMessage, Origin};
use crate::bus::wiring::{BusRef, Input, Reply, ResolvedBus};
use crate::future::{Detached, boxed};
use crate::message::trace_context::Caller;
use crate::message::{
    BusError, CausationChain, DispatchError, Event, Failure, MessageType, Payload, Stamps,
};

/// Publishes an event. If nothing reads its envelope, it shares one allocation with the future that
/// runs its subscribers.
pub(crate) async fn publish<E: Event>(
    bus: BusRef,
    event: E,
    stamps: Stamps,
    caller: Caller,
) -> Result<(), Failure> {
    let (bus, ty) = (bus.resolve()?, E::__derived());
    if is_bare(&bus, ty, &stamps) {
        let (published, cycle) =
            Detached::new(|| async move { run_bare(&bus, &event, stamps).await }).await;
        return sum_up(published, cycle).map(drop);
    }
    let payload = Payload::Shared(Arc::new(event));
    boxed(|| send(&bus, NewMessage { ty, payload, stamps, caller: Some(caller) })).await.map(drop)
}

fn is_bare(bus: &ResolvedBus, ty: &MessageType, stamps: &Stamps) -> bool {
    let entry = bus.bus().entries.get(&ty.key.id);
    !Frame::is_any_current() && entry.is_some_and(|entry| !entry.needs_envelope(stamps))
}

async fn run_bare(
    bus: &ResolvedBus,
    event: &dyn Event,
    stamps: Stamps,
) -> (Option<Box<Published>>, Option<BusError>) {
    let entry = bus.bus().entry(event.__type());
    let mut after = AfterCommit::new(&bus.app);
    let mut frame = Frame::new(bus.app.clone(), entry.ty, stamps);
    let mut published: Option<Box<Published>> = None;
    let pipeline = Pipeline::outermost(&bus.app, &entry, &after);
    if !subscribers::run_each(&pipeline, &entry.handlers, Input::Event(event), &mut frame).await {
        published.get_or_insert_default().add(pipeline.take_failure(), &pipeline);
    }
    drop(pipeline);
    if after.has_work() {
        after.run().await;
    }
    (published, frame.causation_if_made().and_then(|link| link.runaway()).cloned())
}

/// Publishes an event in an envelope.
pub(crate) async fn send(bus: &ResolvedBus, event: NewMessage) -> Answer {
    let (origin, parent) = Origin::current(&bus.app);
    let envelope = origin.envelope(&bus.app, bus.index, event, true)?;
    let causation = Arc::clone(&envelope.causation);
    let event = defer(&bus.app, envelope)?;
    if let Some(parent) = parent {
        let transports = transports(&bus.app, &event)?;
        parent.add([Effect::Deferred(event)])?;
        return Ok((Reply { transports, ..Reply::new(()) }, causation));
    }
    // Outside a unit of work there are no phases, and all subscribers run in one pass.
    let mut envelope = event.envelope;
    envelope.phase = None;
    let awaited = vec![Effect::Deferred(Deferred { is_awaited: true, ..Deferred::new(envelope) })];
    commit::record_events(&bus.app, &awaited);
    let after = AfterCommit::with(&bus.app, awaited);
    let transports = sum_up(after.run().await, causation.runaway().cloned())?;
    Ok((Reply { transports, ..Reply::new(()) }, causation))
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
        let event = defer(&bus.app, origin.envelope(&bus.app, bus.index, event, true)?)?;
        group.push(Effect::Deferred(event))?;
    }
    let Some(cause) = origin.cause.filter(|_| group.is_root()) else { return Ok(group.release()?) };
    let mut after = AfterCommit::new(&bus.app);
    commit::commit(&group, &after, &[]).await?;
    after.await_events(|event: &CausationChain| event.is_caused_by(&cause));
    sum_up(after.run().await, cause.runaway().cloned()).map(drop)
}

/// The publisher's result: the event's transports, or all subscribers that failed. `cycle` is the
/// error that has ended an endless chain, if the event began one.
fn sum_up(
    published: Option<Box<Published>>,
    cycle: Option<BusError>,
) -> Result<Box<[Arc<str>]>, Failure> {
    let Some(mut published) = published else {
        return cycle.map_or(Ok(Box::default()), |cycle| Err(cycle.into()));
    };
    let failures = take(&mut published.failures);
    if let Some(panic) = published.panic.take() {
        resume_unwind(panic);
    }
    let mut failed = Vec::new();
    for failure in failures {
        match failure {
            DispatchError::Subscribers(more) => failed.extend(more),
            other => return Err(other),
        }
    }
    match cycle {
        Some(cycle) => Err(cycle.into()),
        None if failed.is_empty() => Ok(take(&mut published.transports)),
        None => Err(DispatchError::Subscribers(failed)),
    }
}
