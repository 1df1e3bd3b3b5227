//! One message's trip through a bus's middleware to what lies behind it.

use std::any::Any;
use std::borrow::Cow;
use std::pin::Pin;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::delivery::WorkerDelivery;
use super::{commit, conflict_retry, request, subscribers};
use crate::bus::handler::adapter::Handler;
use crate::bus::handler::batch::Member;
use crate::bus::storage::{InboxKey, Stake};
use crate::bus::unit_of_work::frame::Frame;
use crate::bus::unit_of_work::scope::{Role, Scope, Waiting};
use crate::bus::wiring::app_inner::Entry;
use crate::bus::{AfterCommit, AppRef, BoxedMiddleware, Next, Outcome};
use crate::message::{AnyOutput, Envelope, Failure, MessageKind, Payload, SubscriberError};
use crate::telemetry::Step;

/// The unit of work in which a pass runs its handlers.
#[derive(Clone, Copy)]
pub(crate) enum Unit<'a> {
    /// That of this scope, as a savepoint.
    Inside(&'a Arc<Scope>),
    /// A new one for each handler. What is left after each commit goes here.
    Own(&'a AfterCommit),
}

/// What a pass needs to know about an event's subscribers, and what it finds out.
#[derive(Default)]
pub(crate) struct Audience {
    /// The after-commit subscribers to run here, once routing or a delivery has decided that.
    pub(crate) remaining: Option<Vec<Arc<Handler>>>,
    /// These three stay right even if middleware cancels the pass.
    pub(crate) succeeded: Vec<Arc<str>>,
    pub(crate) failed: Vec<SubscriberError>,
    pub(crate) running: Option<Arc<Handler>>,
    pub(crate) panic: Option<Box<dyn Any + Send>>,
}

pub(crate) struct Pass<'a> {
    pub(crate) app: &'a AppRef,
    pub(crate) entry: Cow<'a, Entry>,
    pub(crate) unit: Unit<'a>,
    pub(crate) audience: Mutex<Audience>,
    /// Only a delivery has one.
    pub(crate) delivery: Option<&'a WorkerDelivery<'a>>,
    /// Inside a unit, the savepoint of the whole pass.
    pub(crate) stake: Stake,
    chain: &'a [BoxedMiddleware],
    /// What joins the surrounding scope if the whole chain succeeds.
    staged: Mutex<Vec<Waiting>>,
}

impl<'a> Pass<'a> {
    pub(crate) fn new(app: &'a AppRef, envelope: &Envelope, unit: Unit<'a>) -> Self {
        let bus = &app.buses[envelope.bus_index];
        Self {
            app,
            entry: bus.entry(envelope.ty),
            unit,
            audience: Mutex::default(),
            delivery: None,
            stake: match unit {
                Unit::Inside(scope) => scope.stake.nested(),
                Unit::Own(_) => Stake::default(),
            },
            chain: bus.chain_for(envelope.ty),
            staged: Mutex::default(),
        }
    }

    pub(crate) async fn run(&self, envelope: Envelope) -> Outcome {
        let next = Next { rest: self.chain, pass: self };
        let step = Step::pass(self.app.profiler.as_ref(), &envelope);
        let outcome = if self.chain.is_empty() {
            step.around(next.boxed(envelope)).await
        } else {
            let frame = self.frame(Role::Aside, &envelope);
            // Not `next.boxed` itself: a middleware may do work before it returns its future.
            step.around(frame.enter(async { next.boxed(envelope).await })).await
        };
        let outcome = outcome.and_then(|reply| self.join().map(|()| reply));
        step.end(outcome.as_ref().map(|reply| &*reply.transports));
        outcome
    }

    /// Hands what was staged to the surrounding scope.
    fn join(&self) -> Result<(), Failure> {
        self.stake.keep()?;
        let staged: Vec<Waiting> = std::mem::take(&mut self.staged.lock());
        match self.unit {
            Unit::Inside(scope) if !staged.is_empty() => Ok(scope.add(staged)?),
            _ => Ok(()),
        }
    }

    /// The end of the chain.
    pub(crate) fn arrive(&self, envelope: Envelope) -> BoxFuture<'_, Outcome> {
        match envelope.kind() {
            MessageKind::Event => Box::pin(subscribers::arrive(self, envelope)),
            _ => Box::pin(request::arrive(self, envelope)),
        }
    }

    pub(crate) fn frame(&self, role: Role, envelope: &Envelope) -> Frame {
        let inside = match self.unit {
            Unit::Inside(scope) => Some((Arc::clone(scope), self.stake.shared())),
            Unit::Own(_) => None,
        };
        let (causation, stamps) = (Arc::clone(&envelope.causation), envelope.stamps.clone());
        Frame::new(Scope::new(self.app.clone(), role, causation, stamps, inside), envelope.ty)
    }

    /// Runs a handler in `frame`, or as one of a worker's batch. Boxed, since every nested dispatch
    /// would otherwise have room for both futures on the stack.
    pub(crate) fn call<'b>(
        &'b self,
        handler: &'b Arc<Handler>,
        payload: Payload,
        frame: Frame,
    ) -> BoxFuture<'b, Result<AnyOutput, Failure>> {
        if handler.options.retry_on_conflict > 0 {
            return Box::pin(conflict_retry::retry(self, handler, payload, frame));
        }
        self.call_once(handler, payload, frame)
    }

    pub(crate) fn call_once<'b>(
        &'b self,
        handler: &'b Arc<Handler>,
        payload: Payload,
        frame: Frame,
    ) -> BoxFuture<'b, Result<AnyOutput, Failure>> {
        match (self.delivery, self.unit) {
            (Some(delivery), Unit::Own(after)) => {
                Box::pin(self.deliver(delivery, after, handler, payload, frame))
            }
            _ => Box::pin(self.invoke(handler, payload, frame)),
        }
    }

    async fn invoke(
        &self,
        handler: &Arc<Handler>,
        payload: Payload,
        frame: Frame,
    ) -> Result<AnyOutput, Failure> {
        let (frame, output) = handler.invoke(payload, frame).await?;
        self.conclude(&frame).await.map(|()| output)
    }

    /// A handler that has committed this delivery before counts as a success.
    async fn deliver(
        &self,
        delivery: &WorkerDelivery<'_>,
        after: &AfterCommit,
        handler: &Arc<Handler>,
        payload: Payload,
        mut frame: Frame,
    ) -> Result<AnyOutput, Failure> {
        let scope = Arc::clone(&frame.scope);
        if handler.batch.is_some() {
            delivery.control.join(handler, Member { payload, scope, ty: frame.ty }, after).await?;
            return Ok(Box::new(()));
        }
        frame.turn = delivery.control.turn(handler).await;
        let tickets =
            || vec![InboxKey::new(&scope.causation, handler, delivery.acknowledgement.clone())];
        Stake::once(scope.stake.level.clone(), tickets, self.invoke(handler, payload, frame))
            .await
            .unwrap_or_else(|_| {
                handler.note_repeat(self.entry.ty, &scope.causation);
                Ok(Box::new(()))
            })
    }

    /// Ends the scope of a handler that has succeeded.
    async fn conclude(&self, frame: &Frame) -> Result<(), Failure> {
        match self.unit {
            Unit::Own(after) => boxed(|| commit::commit(frame, after)).await,
            Unit::Inside(_) => {
                // A subscriber's events are left to the loop that runs it, so nothing recurses.
                if frame.ty.kind == MessageKind::Command {
                    boxed(|| commit::flush(&frame.scope)).await?;
                }
                self.stage(commit::release(&frame.scope)?);
                Ok(())
            }
        }
    }

    pub(crate) fn stage(&self, waiting: impl IntoIterator<Item = Waiting>) {
        self.staged.lock().extend(waiting);
    }
}

/// Unlike `Box::pin`, it leaves no copy of the future in the caller's stack frame.
fn boxed<F: Future>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::pin(make())
}
