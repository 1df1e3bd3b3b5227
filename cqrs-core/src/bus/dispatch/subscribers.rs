//! Behind the middleware of an event: its subscribers and its transports.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;

use super::pipeline::{Audience, Pass, Unit};
use crate::bus::handler::adapter::Handler;
use crate::bus::outbound::routing;
use crate::bus::outbound::send;
use crate::bus::storage::Stake;
use crate::bus::unit_of_work::scope::Role;
use crate::bus::{AfterCommit, Outcome, Reply};
use crate::message::{BusError, DispatchError, Envelope, Failure, Payload, Phase, SubscriberError};

pub(crate) async fn arrive(pass: &Pass<'_>, envelope: Envelope) -> Outcome {
    match pass.unit {
        Unit::Inside(_) => inside_unit(pass, &envelope).await,
        Unit::Own(after) => each_on_its_own(pass, &envelope, after).await,
    }
}

/// The phases before the commit. The first failure ends the unit.
async fn inside_unit(pass: &Pass<'_>, envelope: &Envelope) -> Outcome {
    let phase = envelope.phase.unwrap_or(Phase::BeforeCommit);
    for subscriber in pass.entry.in_phase(phase) {
        run(pass, subscriber, envelope).await.map_err(|failure| match failure {
            // These come from further down a chain, and would be wrapped once per link.
            cycle if envelope.causation.runaway().is_some() => cycle,
            failure => DispatchError::Subscribers(vec![blame(subscriber, failure)]),
        })?;
    }
    if phase == Phase::BeforeSave {
        return Ok(Reply::new(()));
    }
    let plan = routing::plan(pass.app, &pass.entry, &envelope.stamps)?;
    pass.stage(plan.encode(pass.app, envelope)?);
    pass.audience.lock().remaining = Some(plan.remaining(&pass.entry));
    Ok(Reply { transports: plan.names(), ..Reply::new(()) })
}

/// After the commit, outside any handler, or in a worker. All run, whichever of them fail.
async fn each_on_its_own(pass: &Pass<'_>, envelope: &Envelope, after: &AfterCommit) -> Outcome {
    let mut reply = Reply::new(());
    let decided = pass.audience.lock().remaining.take();
    let subscribers = match decided {
        Some(subscribers) => subscribers,
        None => {
            // Queued first, so that a publisher who hears of a failed send can try again safely.
            let plan = routing::plan(pass.app, &pass.entry, &envelope.stamps)?;
            Box::pin(send::send(
                pass.app,
                plan.encode(pass.app, envelope)?,
                &Stake::default(),
                after,
            ))
            .await?;
            reply.transports = plan.names();
            let early = pass
                .entry
                .handlers
                .iter()
                .filter(|s| envelope.phase.is_none() && s.options.phase != Phase::AfterCommit);
            early.cloned().chain(plan.remaining(&pass.entry)).collect()
        }
    };

    for subscriber in &subscribers {
        pass.audience.lock().running = Some(Arc::clone(subscriber));
        let outcome = AssertUnwindSafe(run(pass, subscriber, envelope)).catch_unwind().await;
        let mut audience = pass.audience.lock();
        audience.running = None;
        match outcome {
            Ok(Ok(())) => audience.succeeded.push(Arc::clone(&subscriber.stored_name)),
            Ok(Err(failure)) => audience.failed.push(blame(subscriber, failure)),
            Err(panic) => {
                audience.failed.push(blame(subscriber, BusError::panicked(&*panic).into()));
                audience.panic.get_or_insert(panic);
            }
        }
    }
    let failed = std::mem::take(&mut pass.audience.lock().failed);
    if failed.is_empty() { Ok(reply) } else { Err(DispatchError::Subscribers(failed)) }
}

/// If middleware cancelled a subscriber, makes `failure` that one's, beside those that came before.
pub(crate) fn cut_off(audience: &mut Audience, failure: Failure) -> Failure {
    let Some(running) = audience.running.take() else { return failure };
    audience.failed.push(blame(&running, failure));
    DispatchError::Subscribers(std::mem::take(&mut audience.failed))
}

async fn run(
    pass: &Pass<'_>,
    subscriber: &Arc<Handler>,
    envelope: &Envelope,
) -> Result<(), Failure> {
    let Payload::Shared(event) = &envelope.payload else {
        unreachable!("an event's payload is shared")
    };
    let frame = pass.frame(Role::Writer, envelope);
    frame.scope.phase.get_or_init(|| subscriber.options.phase);
    pass.call(subscriber, Payload::Shared(Arc::clone(event)), frame).await.map(drop)
}

pub(crate) fn blame(subscriber: &Handler, failure: Failure) -> SubscriberError {
    SubscriberError::new(Arc::clone(&subscriber.name), failure.into_cause())
}
