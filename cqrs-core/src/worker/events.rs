//! The lifecycle events that a worker publishes on the event bus, exported as [`crate::events`].

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use cqrs_macros::Event;

use super::WorkerReport;
use crate::message::MessageId;

/// A worker is about to take its first message.
#[derive(Clone, Debug, Event)]
pub struct WorkerStarted(pub(crate) Vec<Arc<str>>);

impl WorkerStarted {
    /// The worker's transports, in order of priority.
    pub fn transports(&self) -> impl ExactSizeIterator<Item = &str> {
        self.0.iter().map(|name| &**name)
    }
}

/// A worker's heartbeat: published when it starts, and about once a second from then on.
#[derive(Clone, Debug, Event)]
pub struct WorkerRunning(pub(crate) usize);

impl WorkerRunning {
    /// How many messages the worker is handling. With 0 it is idle.
    pub fn in_flight(&self) -> usize {
        self.0
    }
}

/// A transport that is not empty has used up its `rate_limit`.
#[derive(Clone, Debug, Event)]
pub struct WorkerRateLimited(pub(crate) Arc<str>, pub(super) Duration);

impl WorkerRateLimited {
    /// The name of the transport.
    pub fn transport(&self) -> &str {
        &self.0
    }

    /// How long the worker fetches nothing from the transport.
    pub fn pause(&self) -> Duration {
        self.1
    }
}

/// A worker has finished its last message.
#[derive(Clone, Debug, Event)]
pub struct WorkerStopped(pub(crate) WorkerReport);

impl WorkerStopped {
    /// What the worker did, and why it stopped.
    pub fn report(&self) -> &WorkerReport {
        &self.0
    }
}

/// Identifies one attempt at one message.
#[derive(Clone, Debug)]
pub(crate) struct AttemptInfo {
    pub(crate) name: String,
    pub(crate) id: MessageId,
    pub(crate) transport: Arc<str>,
    pub(crate) attempt: u32,
}

/// A worker is about to handle a message.
#[derive(Clone, Debug, Event)]
pub struct MessageReceived(pub(crate) AttemptInfo);

/// All of a message's handlers have succeeded.
#[derive(Clone, Debug, Event)]
pub struct MessageHandled(pub(crate) AttemptInfo, pub(super) Duration);

impl MessageHandled {
    /// How long the attempt took.
    pub fn duration(&self) -> Duration {
        self.1
    }
}

/// An attempt has failed. For an event, there is one of these for each subscriber that failed.
#[derive(Clone, Debug, Event)]
pub struct MessageFailed(pub(crate) AttemptInfo, pub(super) FailureCause);

#[derive(Clone, Debug)]
pub(crate) struct FailureCause {
    pub(crate) handler: Option<Arc<str>>,
    pub(crate) error: Arc<dyn Error + Send + Sync>,
    pub(crate) will_retry: bool,
}

impl MessageFailed {
    /// The handler, unless the message failed before it reached one.
    pub fn handler(&self) -> Option<&str> {
        self.1.handler.as_deref()
    }

    /// The error with which the attempt failed.
    pub fn error(&self) -> &(dyn Error + Send + Sync + 'static) {
        &*self.1.error
    }

    /// False if the message is bound for its failure store.
    pub fn will_retry(&self) -> bool {
        self.1.will_retry
    }
}

/// A message that failed goes back to its queue.
#[derive(Clone, Debug, Event)]
pub struct MessageRetried(pub(crate) AttemptInfo, pub(super) Duration);

impl MessageRetried {
    /// How long the message waits before its next attempt.
    pub fn delay(&self) -> Duration {
        self.1
    }
}

macro_rules! about_a_message {
    ($($event:ident)*) => {$(
        impl $event {
            /// The message's name on the wire. It may be one that this program does not know.
            pub fn name(&self) -> &str {
                &self.0.name
            }

            /// The message's id.
            pub fn id(&self) -> MessageId {
                self.0.id
            }

            /// The transport to which the message was sent.
            pub fn transport(&self) -> &str {
                &self.0.transport
            }

            /// Which delivery this is, counted from 1.
            pub fn attempt(&self) -> u32 {
                self.0.attempt
            }
        }
    )*};
}

about_a_message!(MessageReceived MessageHandled MessageFailed MessageRetried);

/// Published after each message. The builder's `reset_between_messages` subscribes to it.
#[derive(Event)]
pub(crate) struct ResetServices;
