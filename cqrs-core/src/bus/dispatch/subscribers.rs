//! The end of an event's pipeline: its subscribers and its transports.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;

use super::pipeline::Pipeline;
use crate::bus::outbound::routing::Route;
use crate::bus::unit_of_work::Frame;
use crate::bus::wiring::{Handler, Input, Outcome, Reply};
use crate::message::{DispatchError, Envelope, Failure, Phase, SubscriberError};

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
pub(super) async fn after_commit(
    pipeline: &Pipeline<'_>,
    subscribers: &[Arc<Handler>],
    mut envelope: Envelope,
) -> Outcome {
    let mut frame = pipeline.frame(&envelope);
    match run_each(pipeline, subscribers, Input::Payload(&mut envelope.payload), &mut frame).await {
        true => Ok(Reply::new(())),
        false => Err(pipeline.take_failure()),
    }
}

/// Queues an event that no unit of work has routed, and runs the subscribers that belong in this process.
pub(super) async fn route(pipeline: &Pipeline<'_>, envelope: Envelope) -> Outcome {
    let Pipeline { app, entry, .. } = *pipeline;
    let route = Route::find(app, entry, &envelope.stamps)?;
    // Queued first, so that a publisher who hears of a failed send can safely try again.
    pipeline.queue(route.encode(app, entry, &envelope)?).await?;
    let is_early = |one: &&Arc<Handler>| one.options.phase != Phase::AfterCommit;
    let early = entry.yet_to_run(envelope.phase).iter().filter(is_early);
    let subscribers: Vec<_> = early.cloned().chain(route.local_subscribers(entry)).collect();
    let reply = after_commit(pipeline, &subscribers, envelope).await?;
    Ok(Reply { transports: route.queue_names(), ..reply })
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
            let failure = failed.unwrap_or_else(|panic| pipeline.note_panic(panic));
            pipeline.progress().failed.push(blame(subscriber, failure));
        }
    }
    have_all_succeeded
}

#[cold]
pub(super) fn blame(subscriber: &Handler, failure: Failure) -> SubscriberError {
    SubscriberError::new(Arc::clone(&subscriber.name), failure.into_cause())
}
