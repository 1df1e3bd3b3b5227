//! The end of an event's pipeline: its subscribers and its transports.

use std::mem::take;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;

use super::HandlerRun;
use super::pipeline::Pipeline;
use crate::bus::outbound::routing::Route;
use crate::bus::wiring::Handler;
use crate::message::{DispatchError, Envelope, Failure, Outcome, Phase, Reply, SubscriberError};

/// Starts `subscriber`. It takes over the frame of the run before it, which has ended.
#[inline(always)]
fn start<'a, 'r>(
    run: &'r mut Option<HandlerRun<'a>>,
    pipeline: &'a Pipeline<'a>,
    subscriber: &'a Arc<Handler>,
    envelope: &mut Envelope,
) -> &'r mut HandlerRun<'a> {
    let mut frame = match run.take() {
        Some(HandlerRun { frame, .. }) => frame,
        None => pipeline.handler_frame(envelope),
    };
    frame.phase = Some(subscriber.options.phase);
    let stage = pipeline.call(subscriber, &mut envelope.parts.payload, &frame);
    run.insert(HandlerRun { stage, frame, after: pipeline.after })
}

/// Runs the subscribers of one phase inside the unit of work. The first failure ends the unit.
pub(super) async fn before_commit(pipeline: &Pipeline<'_>, mut envelope: Envelope) -> Outcome {
    let Pipeline { app, entry, .. } = *pipeline;
    let phase = envelope.parts.phase.unwrap_or(Phase::BeforeCommit);
    for subscriber in entry.in_phase(phase) {
        start(&mut None, pipeline, subscriber, &mut envelope).await.map_err(
            |failure| match failure {
                // The error about an endless chain would otherwise be wrapped once for each link.
                cycle if envelope.parts.causation.runaway().is_some() => cycle,
                failure => DispatchError::Subscribers(vec![blame(subscriber, failure)]),
            },
        )?;
    }
    if phase == Phase::BeforeSave {
        return Ok(Reply::new(()));
    }
    let route = Route::find(app, entry, &envelope.parts.stamps)?;
    let messages = route.encode(app, entry, &envelope)?;
    let mut progress = pipeline.progress();
    progress.messages = messages;
    progress.subscribers = Some(route.local_subscribers(entry).into());
    Ok(Reply::new(()).with_transports(route.queue_names()))
}

/// Queues an event that no unit of work has routed, and runs the subscribers that belong in this process.
pub(super) async fn route(pipeline: &Pipeline<'_>, envelope: Envelope) -> Outcome {
    let Pipeline { app, entry, .. } = *pipeline;
    let route = Route::find(app, entry, &envelope.parts.stamps)?;
    // Queued first, so that a publisher who hears of a failed send can safely try again.
    pipeline.queue(route.encode(app, entry, &envelope)?).await?;
    let is_early = |one: &&Arc<Handler>| one.options.phase != Phase::AfterCommit;
    let early = entry.yet_to_run(envelope.parts.phase).iter().filter(is_early);
    let subscribers: Vec<_> = early.cloned().chain(route.local_subscribers(entry)).collect();
    let reply = EachSubscriber::new(pipeline, &subscribers, envelope).await?;
    Ok(reply.with_transports(route.queue_names()))
}

/// Runs an event's subscribers after a commit, in a worker, or for a publisher outside any handler.
/// Each has a unit of work of its own, and all run, whichever of them fail or panic.
pub(crate) struct EachSubscriber<'a> {
    /// The run of the first of `left` while `is_running`, and otherwise the one before it.
    run: Option<HandlerRun<'a>>,
    is_running: bool,
    left: &'a [Arc<Handler>],
    pipeline: &'a Pipeline<'a>,
    envelope: Envelope,
    /// The errors are in the pipeline's progress, where they outlast a cancellation by middleware.
    has_failed: bool,
}

impl<'a> EachSubscriber<'a> {
    #[inline]
    pub(super) fn new(
        pipeline: &'a Pipeline<'a>,
        left: &'a [Arc<Handler>],
        envelope: Envelope,
    ) -> Self {
        Self { run: None, is_running: false, left, pipeline, envelope, has_failed: false }
    }
}

impl Future for EachSubscriber<'_> {
    type Output = Outcome;

    #[inline(never)]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome> {
        let Self { run, is_running, left, pipeline, envelope, has_failed } = self.get_mut();
        while let Some((subscriber, rest)) = left.split_first() {
            let run = match run {
                Some(run) if *is_running => run,
                _ => {
                    if let Some(delivery) = pipeline.delivery {
                        delivery.subscriber_begins(subscriber);
                    }
                    *is_running = true;
                    start(run, pipeline, subscriber, envelope)
                }
            };
            let poll = catch_unwind(AssertUnwindSafe(|| run.poll_unpin(context).map(Result::err)));
            let failure =
                ready!(poll.unwrap_or_else(|panic| Some(pipeline.note_panic(panic)).into()));
            (*is_running, *left) = (false, rest);
            if let Some(delivery) = pipeline.delivery {
                delivery.subscriber_ends(failure.is_none());
            }
            if let Some(failure) = failure {
                *has_failed = true;
                pipeline.progress().failed.push(blame(subscriber, failure));
            }
        }
        Poll::Ready(match has_failed {
            true => Err(DispatchError::Subscribers(take(&mut pipeline.progress().failed))),
            false => Ok(Reply::new(())),
        })
    }
}

#[cold]
pub(super) fn blame(subscriber: &Handler, failure: Failure) -> SubscriberError {
    SubscriberError::new(Arc::clone(&subscriber.name), failure.into_cause())
}
