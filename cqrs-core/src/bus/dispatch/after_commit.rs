//! Step 5 of a unit of work: what runs once it has committed.

use std::any::{Any, TypeId};
use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use parking_lot::Mutex;

use super::detached::Detached;
use super::lifecycle_events;
use super::pipeline::{Pass, Unit};
use crate::bus::unit_of_work::scope::Waiting;
use crate::bus::{AppRef, LOG, Outcome};
use crate::message::markers;
use crate::message::text::printable;
use crate::message::{
    BusError, CausationChain, DispatchError, Envelope, Failure, MessageId, MessageKind,
    MessageType, Phase, Stamps, SubscriberError,
};

/// Published when an after-commit subscriber, or a command of `dispatch_after_current`, fails.
///
/// The command that caused it has committed and returns `Ok`. The failure is also logged.
#[derive(Clone, Debug, cqrs_macros::Event)]
pub struct SubscriberFailed {
    message: &'static str,
    message_id: MessageId,
    error: SubscriberError,
}

impl SubscriberFailed {
    /// The name of the event or command that was being handled.
    pub fn message_name(&self) -> &'static str {
        self.message
    }

    /// Its id.
    pub fn message_id(&self) -> MessageId {
        self.message_id
    }

    /// The name of the subscriber or handler, as in the debug listing.
    pub fn subscriber(&self) -> &str {
        self.error.subscriber()
    }

    /// What it failed with.
    pub fn error(&self) -> &(dyn std::error::Error + Send + Sync + 'static) {
        self.error.error()
    }
}

/// The follow-ups of committed units, first in, first out. They run even if this is dropped.
pub(crate) struct AfterCommit {
    app: AppRef,
    waiting: Mutex<VecDeque<Waiting>>,
    started: bool,
}

/// What became of the messages whose sender waits to hear of it.
#[derive(Default)]
pub(crate) struct Direct {
    pub(crate) outcomes: Vec<Outcome>,
    pub(crate) panic: Option<Box<dyn Any + Send>>,
}

impl AfterCommit {
    pub(crate) fn new(app: AppRef) -> Self {
        Self { app, waiting: Mutex::default(), started: false }
    }

    pub(crate) fn add(&self, follow_ups: impl IntoIterator<Item = Waiting>) {
        self.waiting.lock().extend(follow_ups);
    }

    pub(crate) fn take(&self) -> VecDeque<Waiting> {
        std::mem::take(&mut self.waiting.lock())
    }

    pub(crate) fn adopt(&self, other: &Self) {
        self.add(other.take());
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.waiting.lock().is_empty()
    }

    pub(crate) async fn run(self) {
        if !self.is_empty() {
            self.run_for(|_| false).await;
        }
    }

    /// Failures of the messages that `is_direct` picks go to the caller, and are not reported.
    pub(crate) fn run_for(
        mut self,
        is_direct: impl Fn(&CausationChain) -> bool + Send + 'static,
    ) -> Detached<Direct> {
        self.started = true;
        Detached::new(async move {
            let mut direct = Direct::default();
            let mut told_of_cycle = false;
            while let Some((envelope, pass)) = self.next() {
                let (ty, causation, stamps) =
                    (envelope.ty, Arc::clone(&envelope.causation), envelope.stamps.clone());
                let outcome = AssertUnwindSafe(pass.run(envelope))
                    .catch_unwind()
                    .await
                    .unwrap_or_else(|panic| {
                        let error = BusError::panicked(&*panic);
                        pass.audience.lock().panic.get_or_insert(panic);
                        Err(error.into())
                    });
                if is_direct(&causation) {
                    direct.outcomes.push(outcome);
                    direct.panic = direct.panic.or(pass.audience.lock().panic.take());
                } else if let Err(failure) = outcome
                    // A cycle that branches fails in every branch, and one report says it all.
                    && !(causation.ran_away() && std::mem::replace(&mut told_of_cycle, true))
                {
                    for error in blame(&pass, failure) {
                        self.report(ty, &causation, &stamps, error);
                    }
                }
            }
            direct
        })
    }

    fn next(&self) -> Option<(Envelope, Pass<'_>)> {
        let (envelope, remaining) = match self.waiting.lock().pop_front()? {
            Waiting::Event(mut raised) => {
                raised.envelope.phase = raised.flushed.then_some(Phase::AfterCommit);
                (raised.envelope, raised.remaining)
            }
            Waiting::Command(envelope) => (envelope, None),
            Waiting::Send(..) => unreachable!("a commit writes these, and passes none on"),
        };
        let mut pass = Pass::new(&self.app, &envelope, Unit::Own(self));
        pass.audience.get_mut().remaining = remaining;
        Some((envelope, pass))
    }

    fn report(
        &self,
        failed: &'static MessageType,
        causation: &Arc<CausationChain>,
        stamps: &Stamps,
        error: SubscriberError,
    ) {
        let (message, message_id) = (failed.name(), causation.id());
        tracing::error!(
            target: LOG,
            name = message,
            id = %message_id,
            subscriber = error.subscriber(),
            error = %printable(&markers::causes(error.error()).join(": ")),
            "failed after the commit, and will not be retried"
        );
        // A failure under a report is only logged, or reports would never end.
        if self.app.hears::<SubscriberFailed>()
            && !causation.involves(TypeId::of::<SubscriberFailed>())
        {
            let event = SubscriberFailed { message, message_id, error };
            let link = |subject| CausationChain::report(subject, Arc::clone(causation));
            self.add([lifecycle_events::waiting(
                &self.app,
                event,
                stamps.pass_on(Stamps::new()),
                link,
            )]);
        }
    }
}

/// Splits a failure by the handlers at fault.
fn blame(pass: &Pass<'_>, failure: Failure) -> Vec<SubscriberError> {
    match (pass.entry.ty.kind, failure) {
        (MessageKind::Event, DispatchError::Subscribers(failed)) => failed,
        (kind, failure) => {
            let handler = pass.entry.handlers.first().filter(|_| kind != MessageKind::Event);
            let name =
                handler.map_or_else(|| "(the bus)".into(), |handler| Arc::clone(&handler.name));
            vec![SubscriberError::new(name, failure.into_cause())]
        }
    }
}

impl Drop for AfterCommit {
    fn drop(&mut self) {
        let waiting = self.take();
        if waiting.is_empty() {
            return;
        }
        if self.started {
            tracing::error!(target: LOG, count = waiting.len(), "after-commit work was lost: there is no runtime left to run it");
        } else {
            drop(
                Self { app: self.app.clone(), waiting: Mutex::new(waiting), started: false }
                    .run_for(|_| false),
            );
        }
    }
}
