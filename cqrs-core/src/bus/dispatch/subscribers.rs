//! The end of an event's pipeline: its subscribers and its transports.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::pipeline::Pipeline;
use super::{AfterCommit, boxed, commit};
use crate::bus::outbound::routing::{self, Route};
use crate::bus::unit_of_work::{Frame, Ready};
use crate::bus::wiring::{Entry, Handler, Input, Outcome, Reply};
use crate::message::{BusError, DispatchError, Envelope, Failure, Phase, SubscriberError};

/// Runs the subscribers of one phase inside the unit of work. The first failure ends the unit.
pub(super) async fn before_commit(pipeline: &Pipeline<'_>, mut envelope: Envelope) -> Outcome {
    let Pipeline { app, entry, .. } = *pipeline;
    let phase = envelope.phase.unwrap_or(Phase::BeforeCommit);
    for subscriber in entry.in_phase(phase) {
        let mut frame = pipeline.frame(&envelope);
        frame.phase = Some(phase);
        let input = Input::Payload(&mut envelope.payload);
        let place = pin!(None);
        let result = pipeline.call(subscriber, input, &mut frame, place).await;
        result.map_err(|failure| match failure {
            // The error about an endless chain would otherwise be wrapped once for each link.
            cycle if frame.causation().runaway().is_some() => cycle,
            failure => DispatchError::Subscribers(vec![blame(subscriber, failure)]),
        })?;
    }
    if phase == Phase::BeforeSave {
        return Ok(Reply::new(()));
    }
    let route = Route::find(app, entry, &envelope.stamps)?;
    let messages = route.encode(app, entry, &envelope)?;
    let mut progress = pipeline.progress();
    progress.messages = messages;
    progress.subscribers = Some(route.local_subscribers(entry).into());
    Ok(Reply { transports: route.queue_names(), ..Reply::new(()) })
}

/// Runs an event's subscribers after a commit, in a worker, or for a publisher outside any handler.
#[inline]
pub(super) fn after_commit<'a>(
    pipeline: &'a Pipeline<'_>,
    envelope: Envelope,
    after: &'a AfterCommit,
) -> BoxFuture<'a, Outcome> {
    let entry = pipeline.entry;
    let subscribers = match pipeline.subscribers {
        Some(chosen) => chosen,
        None if routing::applies(entry, &envelope.stamps) || entry.has_bound_subscribers => {
            return boxed(|| route(pipeline, envelope, after));
        }
        None => yet_to_run(entry, envelope.phase),
    };
    boxed(|| run_envelope(pipeline, subscribers, envelope))
}

/// An event that no unit of work has raised has no phase, and all its subscribers are yet to run.
#[inline]
pub(super) fn yet_to_run(entry: &Entry, phase: Option<Phase>) -> &[Arc<Handler>] {
    &entry.handlers[phase.map_or(0, |_| entry.first_after_commit)..]
}

async fn route(pipeline: &Pipeline<'_>, envelope: Envelope, after: &AfterCommit) -> Outcome {
    let Pipeline { app, entry, .. } = *pipeline;
    let route = Route::find(app, entry, &envelope.stamps)?;
    // Queued first, so that a publisher who hears of a failed send can safely try again.
    commit::write(app, Ready::only(route.encode(app, entry, &envelope)?), after).await?;
    let early = yet_to_run(entry, envelope.phase)
        .iter()
        .filter(|one| one.options.phase != Phase::AfterCommit);
    let subscribers: Vec<_> = early.cloned().chain(route.local_subscribers(entry)).collect();
    run_envelope(pipeline, &subscribers, envelope).await?;
    Ok(Reply { transports: route.queue_names(), ..Reply::new(()) })
}

async fn run_envelope(
    pipeline: &Pipeline<'_>,
    subscribers: &[Arc<Handler>],
    mut envelope: Envelope,
) -> Outcome {
    let mut frame = pipeline.frame(&envelope);
    match run_each(pipeline, subscribers, Input::Payload(&mut envelope.payload), &mut frame).await {
        true => Ok(Reply::new(())),
        false => Err(take_failure(pipeline)),
    }
}

/// Runs all `subscribers`, each in a unit of work of its own, whichever of them fail or panic. False
/// if any did, and then the pipeline's progress has their errors.
pub(super) async fn run_each(
    pipeline: &Pipeline<'_>,
    subscribers: &[Arc<Handler>],
    mut event: Input<'_, '_>,
    frame: &mut Frame,
) -> bool {
    let mut have_all_succeeded = true;
    for subscriber in subscribers {
        if let Some(delivery) = pipeline.delivery {
            delivery.subscriber_begins(subscriber);
        }
        frame.phase = Some(subscriber.options.phase);
        let caught = {
            let place = pin!(None);
            let call = pipeline.call(subscriber, event.reborrow(), frame, place);
            AssertUnwindSafe(call).catch_unwind().await.map(Result::err)
        };
        if let Some(delivery) = pipeline.delivery {
            delivery.subscriber_ends(matches!(caught, Ok(None)));
        }
        if let Some(failed) = caught.transpose() {
            have_all_succeeded = false;
            frame.reset();
            note_failure(pipeline, subscriber, failed);
        }
    }
    have_all_succeeded
}

#[cold]
fn note_failure(
    pipeline: &Pipeline<'_>,
    subscriber: &Handler,
    failed: Result<Failure, Box<dyn Any + Send>>,
) {
    let mut progress = pipeline.progress();
    let failure = failed.unwrap_or_else(|panic| {
        let error = BusError::panicked(&*panic);
        progress.panic.get_or_insert(panic);
        error.into()
    });
    progress.failed.push(blame(subscriber, failure));
}

/// The errors that [`run_each`] has met, as one.
#[cold]
pub(super) fn take_failure(pipeline: &Pipeline<'_>) -> Failure {
    DispatchError::Subscribers(std::mem::take(&mut pipeline.progress().failed))
}

pub(super) fn blame(subscriber: &Handler, failure: Failure) -> SubscriberError {
    SubscriberError::new(Arc::clone(&subscriber.name), failure.into_cause())
}
