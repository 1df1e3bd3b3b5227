//! Step 5 of `docs/unit-of-work.md`: the subscribers and commands that run once a unit has committed.

use std::any::{Any, TypeId};
use std::cell::OnceCell;
use std::mem::{replace, take};
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;
use parking_lot::Mutex;

use super::lifecycle_events::{self, SubscriberFailed};
use super::pipeline::Pipeline;
use super::subscribers;
use crate::LOG;
use crate::bus::unit_of_work::{Deferred, Effect, Frame, Role};
use crate::bus::wiring::{AppRef, Entry, Input};
use crate::future::Detached;
use crate::message::text::printable;
use crate::message::{
    CausationChain, DispatchError, Failure, MessageKind, SubscriberError, markers,
};

/// The follow-ups of committed units, first in, first out. They run even if this is dropped.
pub(crate) struct AfterCommit {
    app: AppRef,
    /// It holds no packets. Its type lets it take over a scope's list as it is.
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
                loop {
                    match remaining.0.next() {
                        Some(Effect::Event { event, cause, stamps }) => {
                            let entry =
                                self.app.buses[MessageKind::Event as usize].entry(event.__type());
                            let pipeline = Pipeline::outermost(&self.app, &entry, &self);
                            let mut frame = Frame::new(self.app.clone(), entry.ty, stamps);
                            frame.cause = cause.map_or_else(OnceCell::new, OnceCell::from);
                            let event = Input::Event(&*event);
                            if !subscribers::run_each(&pipeline, &entry.handlers, event, &mut frame)
                                .await
                            {
                                self.report(
                                    &entry,
                                    pipeline.take_failure(),
                                    &frame,
                                    &mut has_reported_cycle,
                                );
                            }
                        }
                        Some(Effect::Deferred(next)) if next.is_due_after_commit => {
                            let Deferred { envelope, subscribers, is_awaited, .. } = next;
                            let entry = self.app.buses[envelope.bus_index].entry(envelope.ty);
                            let mut pipeline = Pipeline::outermost(&self.app, &entry, &self);
                            pipeline.subscribers = subscribers.as_deref();
                            let mut frame = pipeline.frame(&envelope);
                            frame.role = Role::Outside;
                            let started = pin!(async { pipeline.start(envelope).await });
                            let caught = AssertUnwindSafe(frame.run(started)).catch_unwind().await;
                            match caught.unwrap_or_else(|panic| Err(pipeline.note_panic(panic))) {
                                Ok(reply) if is_awaited => {
                                    published.get_or_insert_default().transports = reply.transports;
                                }
                                Ok(_) => {}
                                Err(failure) if is_awaited => {
                                    published.get_or_insert_default().add(failure, &pipeline);
                                }
                                Err(failure) => {
                                    self.report(&entry, failure, &frame, &mut has_reported_cycle)
                                }
                            }
                        }
                        Some(_) => {}
                        None => break,
                    }
                }
            }
            published
        })
    }

    /// Logs a follow-up's failure, and publishes `SubscriberFailed` for each handler at fault.
    #[cold]
    fn report(
        &self,
        entry: &Entry,
        failure: Failure,
        frame: &Frame,
        has_reported_cycle: &mut bool,
    ) {
        let causation = frame.causation();
        // A cycle that branches fails in every branch, and one report says it all.
        if causation.ran_away() && replace(has_reported_cycle, true) {
            return;
        }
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
                let link = |subject| CausationChain::report(subject, Arc::clone(causation));
                let mut report = lifecycle_events::deferred(&self.app, event, link);
                report.envelope.stamps.inherit(&frame.stamps);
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
    #[cold]
    pub(super) fn add(&mut self, failure: Failure, pipeline: &Pipeline<'_>) {
        self.failures.push(failure);
        self.panic = self.panic.take().or(pipeline.take_progress().panic);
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
