//! How an event enters a bus.

use std::panic::resume_unwind;
use std::sync::Arc;

use super::after_commit::Direct;
use super::commit;
use super::request::Answer;
use crate::bus::outbound::routing;
use crate::bus::unit_of_work::origin::Origin;
use crate::bus::unit_of_work::scope::Waiting;
use crate::bus::{AfterCommit, Outcome, Reply, ResolvedBus};
use crate::message::{
    BusError, CausationChain, DispatchError, Envelope, ErrorKind, Event, Failure, Payload, Stamps,
};

/// Puts an event into its envelope, if the app takes it, and says where it will go.
pub(crate) fn admit(
    origin: &Origin,
    bus: &ResolvedBus,
    event: Arc<dyn Event>,
    stamps: Stamps,
) -> Result<(Envelope, Reply), BusError> {
    let envelope = origin.admit(bus, event.__type(), Payload::Shared(event), stamps, true)?;
    let entry = bus.bus().entry(envelope.ty);
    let transports = routing::plan(&bus.app, &entry, &envelope.stamps)?.names();
    if bus.app.policy.refuse_unheard_events
        && entry.is_unheard()
        && transports.is_empty()
        && !envelope.ty.is_built_in()
    {
        return Err(unheard(&envelope));
    }
    Ok((envelope, Reply { transports, ..Reply::new(()) }))
}

pub(crate) fn unheard(envelope: &Envelope) -> BusError {
    BusError::new(
        ErrorKind::Unheard,
        format!(
            "nobody hears `{}` on the bus `{}`, and the app refuses such events; add a subscriber, and \
             if it is in a crate that the program never names, add `use that_crate as _;`",
            envelope.name(),
            envelope.bus()
        ),
    )
}

pub(crate) async fn send(bus: ResolvedBus, event: Arc<dyn Event>, stamps: Stamps) -> Answer {
    let origin = Origin::current(&bus.app);
    let (envelope, reply) = admit(&origin, &bus, event, stamps)?;
    let causation = Arc::clone(&envelope.causation);
    if let Some(scope) = &origin.unit {
        scope.add([Waiting::event(envelope)])?;
        return Ok((reply, causation));
    }
    bus.app.witness_event(&envelope);
    let after = AfterCommit::new(bus.app.clone());
    after.add([Waiting::event(envelope)]);
    let own = Arc::clone(&causation);
    let direct = after.run_for(move |link| std::ptr::eq(link, &*own)).await;
    Ok((sum_up(direct, &causation)?, causation))
}

/// Publishes all events in one unit of work.
pub(crate) async fn send_all(bus: ResolvedBus, events: Vec<Arc<dyn Event>>) -> Result<(), Failure> {
    let Some(first) = events.first() else { return Ok(()) };
    let outer = Origin::current(&bus.app);
    let batch = outer.batch(&bus.app, first.__type())?;
    let origin = Origin::inside(&batch.scope);
    for event in events {
        batch.scope.add([Waiting::event(admit(&origin, &bus, event, Stamps::new())?.0)])?;
    }
    if let Some(scope) = &outer.unit {
        return Ok(scope.add(commit::release(&batch.scope)?)?);
    }
    let after = AfterCommit::new(bus.app.clone());
    commit::commit(&batch, &after).await?;
    let holder = Arc::clone(&batch.scope.causation);
    let direct = after.run_for(move |link| link.is_caused_by(&holder)).await;
    sum_up(direct, &batch.scope.causation).map(drop)
}

/// One outcome for the publisher, with all subscribers that failed.
pub(crate) fn sum_up(direct: Direct, causation: &CausationChain) -> Outcome {
    if let Some(panic) = direct.panic {
        resume_unwind(panic);
    }
    let mut reply = Reply::new(());
    let mut failed = Vec::new();
    for outcome in direct.outcomes {
        match outcome {
            Ok(latest) => reply = latest,
            Err(DispatchError::Subscribers(more)) => failed.extend(more),
            Err(other) => return Err(other),
        }
    }
    match causation.runaway() {
        Some(cycle) => Err(cycle.clone().into()),
        None if failed.is_empty() => Ok(reply),
        None => Err(DispatchError::Subscribers(failed)),
    }
}
