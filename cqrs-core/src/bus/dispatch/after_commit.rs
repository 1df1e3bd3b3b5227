//! Step 5 of `docs/unit-of-work.md`: the subscribers and commands that run once a unit has committed.

use std::any::TypeId;
use std::mem::{replace, take};
use std::pin::pin;
use std::sync::Arc;

use parking_lot::Mutex;

use super::lifecycle_events;
use super::pipeline::Pipeline;
use crate::LOG;
use crate::bus::unit_of_work::{Deferred, Effect, Effects, Subscribers};
use crate::bus::wiring::{AppRef, Entry};
use crate::future::{Detached, PooledFuture};
use crate::memory::Rare;
use crate::message::text::printable;
use crate::message::{
    CausationChain, DispatchError, Envelope, Failure, Link, MessageKind, Published, Stamps,
    SubscriberError, SubscriberFailed, markers,
};

/// The follow-ups of committed units, first in, first out. They run even if this is dropped.
pub(crate) struct AfterCommit {
    pub(super) app: AppRef,
    /// It holds no packets. Its type lets it take over a scope's queue as it is.
    queue: Mutex<Effects>,
    has_started: bool,
    has_reported_cycle: bool,
}

impl AfterCommit {
    #[inline]
    pub(crate) fn new(app: AppRef) -> Self {
        Self::with(app, Effects::default())
    }

    #[inline]
    pub(super) fn with(app: AppRef, follow_ups: Effects) -> Self {
        Self { app, queue: follow_ups.into(), has_started: false, has_reported_cycle: false }
    }

    #[inline]
    pub(super) fn append(&self, follow_ups: Effects) {
        self.queue.lock().append(follow_ups);
    }

    /// Takes over the follow-ups of `other`.
    pub(crate) fn adopt(&self, other: &Self) {
        let follow_ups = take(&mut *other.queue.lock());
        self.append(follow_ups);
    }

    /// Drops the follow-ups, of a unit that turns out to count for nothing.
    pub(crate) fn discard(&self) {
        let _dropped_after_unlocking = take(&mut *self.queue.lock());
    }

    #[inline]
    pub(crate) fn has_work(&mut self) -> bool {
        !self.queue.get_mut().is_empty()
    }

    /// Runs the follow-ups, and all that they add. Their failures are only reported.
    pub(crate) async fn run(self) {
        self.run_for(None).await;
    }

    /// Like [`run`](Self::run). A publisher who awaits the subscribers passes the link of its event,
    /// or of its group of events, and gets their outcomes.
    #[inline(always)]
    pub(super) fn run_for(mut self, publisher: Option<Link>) -> Detached<PooledFuture<Published>> {
        self.has_started = true;
        Detached::new(PooledFuture::new(|| async move {
            let mut published = Published::default();
            while let Some((envelope, subscribers)) = self.next_due() {
                let parts = &*envelope.parts;
                let (causation, stamps) = (parts.causation.clone(), parts.stamps.clone());
                let entry = self.app.entry_of(&envelope);
                let mut pipeline = Pipeline::outermost(entry, &self);
                pipeline.subscribers = subscribers.as_deref();
                let outcome = pipeline.catch_panics(pin!(pipeline.run(envelope))).await;
                if publisher.as_ref().is_some_and(|it| CausationChain::stands_for(it, &causation)) {
                    published.add(outcome, pipeline.take_panic());
                } else if let Err(failure) = outcome {
                    let errors = split_by_handler(entry, failure);
                    self.report(entry.ty.name(), errors, &causation, &stamps);
                }
            }
            published
        }))
    }

    /// The next follow-up, with its subscribers if routing has chosen them.
    #[inline(always)]
    fn next_due(&mut self) -> Option<(Envelope, Rare<Subscribers>)> {
        loop {
            match self.queue.get_mut().pop()? {
                Effect::Deferred(Deferred {
                    is_due_after_commit: true,
                    envelope,
                    subscribers,
                    ..
                }) => {
                    return Some((envelope, subscribers));
                }
                _ => continue,
            }
        }
    }

    /// Logs a follow-up's failure, and publishes `SubscriberFailed` for each handler at fault.
    #[cold]
    fn report(
        &mut self,
        message: &'static str,
        errors: Vec<SubscriberError>,
        causation: &Arc<CausationChain>,
        stamps: &Stamps,
    ) {
        // A cycle that branches fails in every branch, and one report says it all.
        if causation.ran_away() && replace(&mut self.has_reported_cycle, true) {
            return;
        }
        let message_id = causation.id();
        for error in errors {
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
                report.envelope.parts.stamps.inherit(stamps);
                self.queue.get_mut().push(report.into());
            }
        }
    }

    #[cold]
    fn run_detached(&mut self) {
        let queue = take(self.queue.get_mut());
        if self.has_started {
            tracing::error!(target: LOG, count = queue.iter().count(), "after-commit work was lost: there is no runtime left to run it");
        } else {
            drop(Self::with(self.app.clone(), queue).run_for(None));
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

#[cold]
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
