//! One handler's share of a unit of work: all that waits for the commit.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::event_owner::EventOwner;
use crate::bus::AppRef;
use crate::bus::handler::adapter::Handler;
use crate::bus::outbound::send::OutboundMessage;
use crate::bus::storage::Stake;
use crate::message::{BusError, CausationChain, Envelope, ErrorKind, MessageKind, Phase, Stamps};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// A command's handler, a subscriber, or a batch of messages.
    Writer,
    Query,
    /// It can write through its unit's transaction, and cannot send.
    Projection,
    /// Middleware, or a lazy constructor. What it sends belongs to the unit around it, if any.
    Aside,
}

impl Role {
    pub(crate) fn is_silent(self) -> bool {
        matches!(self, Self::Query | Self::Projection)
    }

    pub(crate) fn of(kind: MessageKind) -> Self {
        if kind == MessageKind::Query { Self::Query } else { Self::Writer }
    }
}

/// An event on its way through the phases.
pub(crate) struct Raised {
    pub(crate) envelope: Envelope,
    /// Whether its before-save subscribers have had their turn.
    pub(crate) flushed: bool,
    /// Whether the middleware has seen it.
    pub(crate) seen: bool,
    /// Once it has been routed, the subscribers that are left to run in this process.
    pub(crate) remaining: Option<Vec<Arc<Handler>>>,
}

pub(crate) enum Waiting {
    Event(Raised),
    Command(Envelope),
    Send(OutboundMessage),
}

impl Waiting {
    pub(crate) fn event(envelope: Envelope) -> Self {
        Self::Event(Raised { envelope, flushed: false, seen: false, remaining: None })
    }
}

pub(crate) struct Scope {
    pub(crate) app: AppRef,
    pub(crate) role: Role,
    pub(crate) causation: Arc<CausationChain>,
    pub(crate) stamps: Stamps,
    /// The scope around this one in the same unit.
    pub(crate) parent: Option<Arc<Scope>>,
    pub(crate) stake: Stake,
    pub(crate) work: Mutex<Work>,
    /// A subscriber's.
    pub(crate) phase: OnceLock<Phase>,
    /// Made when an entity first records something.
    pub(crate) author: OnceLock<Arc<EventOwner>>,
    /// Whether a save in it, or in a scope inside it, has met a version conflict.
    pub(crate) has_conflicted: AtomicBool,
}

/// `flushed` and then `fresh` hold what waits, in the order in which it was sent.
#[derive(Default)]
pub(crate) struct Work {
    pub(crate) flushed: VecDeque<Waiting>,
    pub(crate) fresh: VecDeque<Waiting>,
    /// Flushes that began and have not succeeded.
    pub(crate) unfinished_flushes: usize,
    /// An error that had no caller to go to. It fails the handler when that returns.
    pub(crate) fault: Option<BusError>,
    pub(crate) closed: bool,
}

impl Scope {
    /// `inside` is the scope around it and its place in their transaction, unless it opens a unit.
    pub(crate) fn new(
        app: AppRef,
        role: Role,
        causation: Arc<CausationChain>,
        stamps: Stamps,
        inside: Option<(Arc<Self>, Stake)>,
    ) -> Self {
        let (parent, stake) = inside.unzip();
        let stake = stake.unwrap_or_else(|| {
            Stake::new_unit(app.database.as_ref().filter(|_| role != Role::Aside))
        });
        Self {
            app,
            role,
            causation,
            stamps,
            parent,
            stake,
            work: Mutex::default(),
            phase: OnceLock::new(),
            author: OnceLock::new(),
            has_conflicted: AtomicBool::new(false),
        }
    }

    /// This scope and those around it, innermost first.
    pub(crate) fn path(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |scope| scope.parent.as_deref())
    }

    /// The nearest scope that is a handler's, and does not just hold messages together.
    pub(crate) fn outside_holders(self: &Arc<Self>) -> &Arc<Self> {
        match &self.parent {
            Some(parent) if !self.causation.is_message => parent.outside_holders(),
            _ => self,
        }
    }

    /// The first call counts.
    pub(crate) fn end(&self, has_succeeded: bool) {
        self.author.get().inspect(|author| author.end(has_succeeded));
    }

    pub(crate) fn add(&self, waiting: impl IntoIterator<Item = Waiting>) -> Result<(), BusError> {
        let mut work = self.work.lock();
        if work.closed {
            return Err(self.too_late());
        }
        work.fresh.extend(waiting);
        Ok(())
    }

    pub(crate) fn too_late(&self) -> BusError {
        BusError::new(
            ErrorKind::Misuse,
            format!(
                "the unit of work of `{}` has ended, so nothing more can join it; a task that \
                 outlives its handler needs a bus of its own, such as `EventBus`",
                self.causation.name()
            ),
        )
    }

    #[inline(never)]
    pub(crate) fn roll_back(&self) {
        self.end(false);
        // The messages are dropped after the lock is released, since their `Drop` is the user's.
        let dropped =
            std::mem::replace(&mut *self.work.lock(), Work { closed: true, ..Work::default() });
        drop(dropped);
        self.stake.undo();
    }
}
