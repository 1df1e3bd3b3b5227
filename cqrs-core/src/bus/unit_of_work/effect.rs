//! What waits in a unit of work for the commit.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::bus::wiring::Handler;
use crate::memory::{Pool, Rare};
use crate::message::Envelope;
use crate::transaction::jobs::JobChange;
use crate::transaction::{OutboundMessage, Participant, Savepoint};

pub(crate) enum Effect {
    /// A packet that the commit writes to a transport.
    Message(Box<OutboundMessage>),
    /// What the commit stores about jobs besides their messages.
    Job(Box<JobChange>),
    Deferred(Deferred),
}

impl From<OutboundMessage> for Effect {
    fn from(message: OutboundMessage) -> Self {
        Self::Message(Box::new(message))
    }
}

impl From<Deferred> for Effect {
    fn from(message: Deferred) -> Self {
        Self::Deferred(message)
    }
}

/// Effects in the order in which they were sent. A short queue's allocation is reused.
#[derive(Default)]
pub(crate) struct Effects(Rare<Box<Queue>>);

#[derive(Default)]
struct Queue {
    effects: VecDeque<Effect>,
    has_work_before_commit: bool,
}

const MAX_REUSED_CAPACITY: usize = 16;

thread_local!(static QUEUES: Pool<Box<Queue>> = const { Pool::new() });

impl Effects {
    #[inline]
    pub(crate) fn one(message: Deferred) -> Self {
        let mut effects = Self::default();
        effects.push(message.into());
        effects
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, effect: Effect) {
        let queue = self.0.get_or_insert_with(|| Pool::take(&QUEUES).unwrap_or_default());
        queue.has_work_before_commit |= match &effect {
            Effect::Message(_) | Effect::Job(_) => true,
            Effect::Deferred(it) => it.is_due_before_save || it.is_due_before_commit,
        };
        queue.effects.push_back(effect);
    }

    /// Takes the oldest effect. With the last, the queue's allocation goes back to the pool.
    #[inline(always)]
    pub(crate) fn pop(&mut self) -> Option<Effect> {
        let oldest = self.0.as_mut()?.effects.pop_front();
        if let Some(mut empty) = self.0.take_if(|queue| queue.effects.is_empty())
            && empty.effects.capacity() <= MAX_REUSED_CAPACITY
        {
            empty.has_work_before_commit = false;
            Pool::put(&QUEUES, empty);
        }
        oldest
    }

    #[inline(always)]
    pub(crate) fn append(&mut self, mut later: Self) {
        if self.is_empty() {
            return std::mem::swap(self, &mut later);
        }
        self.move_from(later);
    }

    fn move_from(&mut self, mut later: Self) {
        while let Some(effect) = later.pop() {
            self.push(effect);
        }
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Whether an effect has been added that is more than a follow-up of the commit.
    #[inline]
    pub(super) fn has_work_before_commit(&self) -> bool {
        self.0.as_ref().is_some_and(|queue| queue.has_work_before_commit)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Effect> {
        self.0.iter().flat_map(|queue| &queue.effects)
    }

    pub(super) fn get_mut(&mut self, index: usize) -> Option<&mut Effect> {
        self.0.as_mut()?.effects.get_mut(index)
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
    /// The subscribers to run after the commit, if routing has chosen them before it.
    pub(crate) subscribers: Rare<Subscribers>,
}

pub(crate) type Subscribers = Box<[Arc<Handler>]>;

impl Deferred {
    /// A message with nothing to do before the commit.
    #[inline]
    pub(crate) fn new(envelope: Envelope) -> Self {
        Self {
            envelope,
            is_due_before_save: false,
            is_due_before_commit: false,
            is_due_after_commit: true,
            subscribers: Rare::NONE,
        }
    }
}

/// A unit of work on its way to the commit.
#[derive(Default)]
pub(crate) struct Ready {
    /// The effects that have been taken from the root scope, and have yet to be sorted.
    pub(super) unsorted: Effects,
    pub(crate) messages: Vec<OutboundMessage>,
    pub(crate) job_changes: Vec<JobChange>,
    /// What runs after the commit.
    pub(crate) follow_ups: Effects,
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
