//! What waits in a unit of work for the commit.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::message::{CausationChain, Envelope, Event, Stamps};
use crate::transaction::{OutboundMessage, Participant, Savepoint};

pub(crate) enum Effect {
    /// A packet that the commit writes to a transport.
    Message(Box<OutboundMessage>),
    /// An event on the default bus whose envelope nothing would read. All its subscribers run after the commit.
    Event {
        event: Arc<dyn Event>,
        cause: Option<Arc<CausationChain>>,
        stamps: Stamps,
    },
    Deferred(Deferred),
}

impl Effect {
    /// Whether there is nothing to do for this effect until its unit has committed.
    #[inline]
    pub(super) fn is_follow_up(&self) -> bool {
        match self {
            Self::Message(_) => false,
            Self::Event { .. } => true,
            Self::Deferred(it) => !it.is_due_before_save && !it.is_due_before_commit,
        }
    }
}

impl From<OutboundMessage> for Effect {
    fn from(message: OutboundMessage) -> Self {
        Self::Message(Box::new(message))
    }
}

/// A raised event, or a command of `dispatch_after_current`, that has yet to be handled.
pub(crate) struct Deferred {
    pub(crate) envelope: Envelope,
    /// Whether the event has before-save subscribers that have yet to run.
    pub(crate) is_due_before_save: bool,
    /// Whether the message has to pass through its bus before the commit, as for routing.
    pub(crate) is_due_before_commit: bool,
    /// Whether the message passes through its bus after the commit.
    pub(crate) is_due_after_commit: bool,
    /// Whether the publisher awaits the result, so that a failure is returned and not reported.
    pub(crate) is_awaited: bool,
    /// The subscribers to run after the commit, if routing has chosen them before it.
    pub(crate) subscribers: Option<Subscribers>,
}

pub(crate) type Subscribers = Box<[Arc<crate::bus::wiring::Handler>]>;

impl Deferred {
    /// A message with nothing to do before the commit.
    #[inline]
    pub(crate) fn new(envelope: Envelope) -> Self {
        Self {
            envelope,
            is_due_before_save: false,
            is_due_before_commit: false,
            is_due_after_commit: true,
            is_awaited: false,
            subscribers: None,
        }
    }
}

/// A unit of work on its way to the commit.
#[derive(Default)]
pub(crate) struct Ready {
    /// The effects that have been taken from the root scope, and have yet to be sorted.
    pub(super) unsorted: VecDeque<Effect>,
    pub(crate) messages: Vec<OutboundMessage>,
    /// What runs after the commit.
    pub(crate) follow_ups: Vec<Effect>,
    pub(crate) participants: Vec<Arc<dyn Participant>>,
    /// The unit's transaction, if a handler has asked for it.
    pub(crate) transaction: Option<Arc<Savepoint>>,
}

impl Ready {
    /// Messages that belong to no unit of work.
    pub(crate) fn only(messages: Vec<OutboundMessage>) -> Self {
        Self { messages, ..Self::default() }
    }
}
