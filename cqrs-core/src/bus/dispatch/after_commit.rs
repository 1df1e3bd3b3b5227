//! Step 5 of `docs/unit-of-work.md`: the subscribers and commands that run once a unit has committed.

use std::any::{Any, TypeId};
use std::mem::{replace, take};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use parking_lot::Mutex;

use super::detached::Detached;
use super::lifecycle_events::{self, SubscriberFailed};
use super::pipeline::Pipeline;
use super::{needs_envelope, subscribers};
use crate::LOG;
use crate::bus::unit_of_work::{Deferred, Effect};
use crate::bus::wiring::{AppRef, Entry, Input};
use crate::message::text::printable;
use crate::message::{
    BusError, CausationChain, DispatchError, Failure, MessageKind, Stamps, SubscriberError, markers,
};

/// The follow-ups of committed units, first in, first out. They run even if this is dropped.
pub(crate) struct AfterCommit {
    app: AppRef,
    /// Each is an [`Effect::Deferred`], so that a scope's list can be taken over as it is.
    queue: Mutex<Vec<Effect>>,
    has_started: bool,
}

/// The follow-ups that have been taken from the queue, and have yet to run.
struct Remaining(std::vec::IntoIter<Effect>);

impl Drop for Remaining {
    #[inline]
    fn drop(&mut self) {
        if self.0.len() > 0 {
            log_lost(self.0.len());
        }
    }
}

#[cold]
fn log_lost(count: usize) {
    tracing::error!(target: LOG, count, "after-commit work was lost: there is no runtime left to run it");
}

/// What became of the events whose publisher awaits their subscribers.
#[derive(Default)]
pub(crate) struct Published {
    pub(super) transports: Box<[Arc<str>]>,
    pub(super) failures: Vec<Failure>,
    pub(super) panic: Option<Box<dyn Any + Send>>,
}

/// A follow-up that has failed.
struct Failed {
    failure: Failure,
    panic: Option<Box<dyn Any + Send>>,
    causation: Arc<CausationChain>,
    stamps: Stamps,
}

impl AfterCommit {
    #[inline]
    pub(crate) fn new(app: &AppRef) -> Self {
        Self::with(app, Vec::new())
    }

    #[inline]
    pub(super) fn with(app: &AppRef, follow_ups: Vec<Effect>) -> Self {
        let queue = Mutex::new(follow_ups);
        Self { app: app.clone(), queue, has_started: false }
    }

    #[inline]
    pub(super) fn append(&self, mut follow_ups: Vec<Effect>) {
        let mut queue = self.queue.lock();
        if queue.is_empty() { *queue = follow_ups } else { queue.append(&mut follow_ups) }
    }

    /// Takes over the follow-ups of `other`.
    pub(crate) fn adopt(&self, other: &Self) {
        let follow_ups = take(&mut *other.queue.lock());
        self.append(follow_ups);
    }

    /// Marks the queued events for which `is_awaited` holds as awaited by their publisher.
    pub(super) fn await_events(&mut self, is_awaited: impl Fn(&CausationChain) -> bool) {
        for follow_up in self.queue.get_mut() {
            if let Effect::Deferred(event) = follow_up {
                event.is_awaited = is_awaited(&event.envelope.causation);
            }
        }
    }

    #[inline]
    pub(crate) fn has_work(&mut self) -> bool {
        !self.queue.get_mut().is_empty()
    }

    /// Runs the follow-ups, and all that they add. Failures that nobody awaits are reported.
    #[inline]
    pub(crate) fn run(mut self) -> impl Future<Output = Option<Box<Published>>> + Send + 'static {
        self.has_started = true;
        Detached::new(|| async move {
            let mut published: Option<Box<Published>> = None;
            let mut has_reported_cycle = false;
            while self.has_work() {
                let mut remaining = Remaining(take(self.queue.get_mut()).into_iter());
                for follow_up in &mut remaining.0 {
                    let Effect::Deferred(next @ Deferred { is_due_after_commit: true, .. }) =
                        follow_up
                    else {
                        continue;
                    };
                    let Deferred { mut envelope, subscribers, is_awaited, .. } = next;
                    let entry = self.app.buses[envelope.bus_index].entry(envelope.ty);
                    let mut pipeline = Pipeline::outermost(&self.app, &entry, &self);
                    let failed = if envelope.kind() == MessageKind::Event
                        && !needs_envelope(&entry, &envelope.stamps)
                        && subscribers.is_none()
                    {
                        let mut frame = pipeline.frame(&envelope);
                        let all = subscribers::yet_to_run(&entry, envelope.phase);
                        let event = Input::Payload(&mut envelope.payload);
                        if subscribers::run_each(&pipeline, all, event, &mut frame).await {
                            continue;
                        }
                        let failure = subscribers::take_failure(&pipeline);
                        Failed::new(&pipeline, Ok(failure), frame.causation(), &frame.stamps)
                    } else {
                        pipeline.subscribers = subscribers.as_deref();
                        let causation = Arc::clone(&envelope.causation);
                        let stamps = envelope.stamps.clone();
                        match AssertUnwindSafe(pipeline.run(envelope)).catch_unwind().await {
                            Ok(Ok(reply)) if is_awaited => {
                                published.get_or_insert_default().transports = reply.transports;
                                continue;
                            }
                            Ok(Ok(_)) => continue,
                            Ok(Err(failure)) => {
                                Failed::new(&pipeline, Ok(failure), &causation, &stamps)
                            }
                            Err(panic) => Failed::new(&pipeline, Err(panic), &causation, &stamps),
                        }
                    };
                    drop(pipeline);
                    if is_awaited {
                        published.get_or_insert_default().add(failed.failure, failed.panic);
                    // A cycle that branches fails in every branch, and one report says it all.
                    } else if !(failed.causation.ran_away()
                        && replace(&mut has_reported_cycle, true))
                    {
                        self.report(&entry, *failed);
                    }
                }
            }
            published
        })
    }

    /// Logs a follow-up's failure, and publishes `SubscriberFailed` for each handler at fault.
    #[cold]
    fn report(&self, entry: &Entry, Failed { failure, causation, stamps, .. }: Failed) {
        let (message, message_id) = (entry.ty.name(), causation.id());
        for error in split_by_handler(entry, failure) {
            tracing::error!(
                target: LOG,
                name = message,
                id = %message_id,
                subscriber = error.subscriber(),
                error = %printable(&markers::causes(error.error()).join(": ")),
                "failed after the commit, and will not be retried"
            );
            // A failure under a report is only logged, or reports would never end.
            if self.app.has_subscribers::<SubscriberFailed>()
                && !causation.involves(TypeId::of::<SubscriberFailed>())
            {
                let event = SubscriberFailed { message, message_id, error };
                let link = |subject| CausationChain::report(subject, Arc::clone(&causation));
                let mut report = lifecycle_events::deferred(&self.app, event, link);
                report.envelope.stamps.inherit(&stamps);
                self.queue.lock().push(Effect::Deferred(report));
            }
        }
    }

    #[cold]
    fn run_detached(&mut self) {
        let queue = take(self.queue.get_mut());
        if self.has_started {
            log_lost(queue.len());
        } else {
            drop(Self::with(&self.app, queue).run());
        }
    }
}

impl Drop for AfterCommit {
    #[inline]
    fn drop(&mut self) {
        if self.has_work() {
            self.run_detached();
        }
    }
}

impl Failed {
    #[cold]
    fn new(
        pipeline: &Pipeline<'_>,
        caught: Result<Failure, Box<dyn Any + Send>>,
        causation: &Arc<CausationChain>,
        stamps: &Stamps,
    ) -> Box<Self> {
        let mut panic = pipeline.take_progress().panic;
        let failure = caught.unwrap_or_else(|payload| {
            let error = BusError::panicked(&*payload);
            panic.get_or_insert(payload);
            error.into()
        });
        Box::new(Self { failure, panic, causation: Arc::clone(causation), stamps: stamps.clone() })
    }
}

fn split_by_handler(entry: &Entry, failure: Failure) -> Vec<SubscriberError> {
    match (entry.ty.kind, failure) {
        (MessageKind::Event, DispatchError::Subscribers(failed)) => failed,
        (kind, failure) => {
            let handler = entry.handlers.first().filter(|_| kind != MessageKind::Event);
            let name = handler.map_or_else(|| "(the bus)".into(), |one| Arc::clone(&one.name));
            vec![SubscriberError::new(name, failure.into_cause())]
        }
    }
}

impl Published {
    pub(super) fn add(&mut self, failure: Failure, panic: Option<Box<dyn Any + Send>>) {
        self.failures.push(failure);
        self.panic = self.panic.take().or(panic);
    }
}

/// Failures are left only if the publisher has stopped waiting.
impl Drop for Published {
    fn drop(&mut self) {
        for failure in &self.failures {
            let error = printable(&markers::causes(failure).join(": "));
            tracing::error!(target: LOG, %error, "an event failed after its publisher had gone, and will not be retried");
        }
    }
}
