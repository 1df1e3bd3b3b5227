//! The parameter of a `#[failure_handler]`. `execute::failure_handler` runs such a function.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::bus::{Body, Handle, Handler, mismatch};
use crate::codec::RecordedError;
use crate::message::kinds::{AsCommand, AsEvent};
use crate::message::probe::{Routable, SubscriberReturn};
use crate::message::{Command, Event, MessageId, MessageType, Reply, Stamps};
use crate::registry::Target;

/// The app's failure handlers, by the types of their messages.
pub(crate) struct FailureHandlers(pub(crate) HashMap<TypeId, Arc<Handler>>);

/// A message that has failed for good, with its stamps and its errors. It derefs to the message.
///
/// [`#[failure_handler]`](macro@crate::jobs::failure_handler) has an example.
pub struct Failed<M> {
    message: Arc<M>,
    facts: Facts,
}

/// What is known about a failed message, whatever its type.
pub(crate) struct Facts {
    pub(crate) id: MessageId,
    pub(crate) stamps: Stamps,
    pub(crate) attempts: u32,
    pub(crate) earlier: Vec<AttemptFailure>,
    pub(crate) last: AttemptFailure,
}

/// The payload with which a failed message reaches its failure handler.
pub(crate) struct FailedInput(pub(crate) Arc<dyn Any + Send + Sync>, pub(crate) Facts);

impl<M> Failed<M> {
    /// The message.
    pub fn message(&self) -> &M {
        &self.message
    }

    /// The message's id, which is also that of its job.
    pub fn id(&self) -> MessageId {
        self.facts.id
    }

    /// The message's stamps.
    pub fn stamps(&self) -> &Stamps {
        &self.facts.stamps
    }

    /// How many attempts have failed.
    pub fn attempts(&self) -> u32 {
        self.facts.attempts
    }

    /// The last error.
    pub fn error(&self) -> &AttemptFailure {
        &self.facts.last
    }

    /// The errors that the message's history has kept, oldest first: the last four that differ, and each
    /// subscriber's latest.
    pub fn errors(&self) -> impl DoubleEndedIterator<Item = &AttemptFailure> {
        self.facts.earlier.iter().chain([self.error()])
    }
}

impl<M> Deref for Failed<M> {
    type Target = M;

    fn deref(&self) -> &M {
        &self.message
    }
}

impl<M: fmt::Debug> fmt::Debug for Failed<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Failed")
            .field("message", &self.message)
            .field("error", self.error())
            .finish_non_exhaustive()
    }
}

/// One handler's error in one attempt. It is displayed as the error's text, followed by its causes.
#[derive(Clone, Debug, Default)]
pub struct AttemptFailure(pub(crate) RecordedError);

impl AttemptFailure {
    /// The number of the attempt, counted from 1.
    pub fn attempt(&self) -> u32 {
        self.0.attempt
    }

    /// The handler, unless the message failed before it reached one.
    pub fn handler(&self) -> Option<&str> {
        self.0.handler.as_deref()
    }

    /// When the attempt failed, to the second.
    pub fn at(&self) -> SystemTime {
        UNIX_EPOCH.checked_add(Duration::from_secs(self.0.at)).unwrap_or(UNIX_EPOCH)
    }
}

impl fmt::Display for AttemptFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.causes.join(": "))
    }
}

/// A command or an event. `Kind` is an inferred marker that keeps the two implementations apart.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot fail in a worker",
    label = "neither a command nor an event",
    note = "name a message that has a `#[command_handler]` or `#[derive(Event)]`"
)]
#[doc(hidden)]
pub trait Queued<Kind> {
    fn ty() -> &'static MessageType;
}

#[diagnostic::do_not_recommend]
impl<C: Command> Queued<AsCommand> for C {
    fn ty() -> &'static MessageType {
        C::__derived()
    }
}

#[diagnostic::do_not_recommend]
impl<E: Event> Queued<AsEvent> for E {
    fn ty() -> &'static MessageType {
        E::__derived()
    }
}

/// The target and the body of a failure handler, for generated code.
#[doc(hidden)]
pub fn failure_handler<M, R, H, Kind>() -> (Target, Body)
where
    M: Queued<Kind> + Routable + Send + Sync + 'static,
    R: SubscriberReturn + 'static,
    H: Handle<Message = Failed<M>, Returned = R>,
{
    let body = Body::new(|mut payload, injector| async move {
        let FailedInput(message, facts) = payload.downcast().ok_or_else(mismatch)?;
        let failed = Failed { message: message.downcast().map_err(|_| mismatch())?, facts };
        H::call(failed, || injector).await?.into_outcome().map(Reply::new)
    });
    (Target::Message(M::ty()), body)
}
