//! The events that the buses publish about their own work.

use std::sync::Arc;

use super::{MessageId, SubscriberError};

/// Published once a transport has durably taken a message.
#[derive(Clone, Debug, cqrs_macros::Event)]
pub struct MessageSent {
    pub(crate) name: &'static str,
    pub(crate) id: MessageId,
    pub(crate) transport: Arc<str>,
}

impl MessageSent {
    /// The message's name on the wire.
    pub fn name(&self) -> &str {
        self.name
    }

    /// The message's id.
    pub fn id(&self) -> MessageId {
        self.id
    }

    /// The transport in which the message waits.
    pub fn transport(&self) -> &str {
        &self.transport
    }
}

/// Published when an after-commit subscriber, or a command of `dispatch_after_current`, fails.
///
/// The command that caused it has committed and returns `Ok`. The failure is also logged.
#[derive(Clone, Debug, cqrs_macros::Event)]
pub struct SubscriberFailed {
    pub(crate) message: &'static str,
    pub(crate) message_id: MessageId,
    pub(crate) error: SubscriberError,
}

impl SubscriberFailed {
    /// The name of the event or command that was being handled.
    pub fn message_name(&self) -> &'static str {
        self.message
    }

    /// The id of that event or command.
    pub fn message_id(&self) -> MessageId {
        self.message_id
    }

    /// The name of the subscriber or handler, as in the debug listing.
    pub fn subscriber(&self) -> &str {
        self.error.subscriber()
    }

    /// The error of that subscriber or handler.
    pub fn error(&self) -> &(dyn std::error::Error + Send + Sync + 'static) {
        self.error.error()
    }
}
