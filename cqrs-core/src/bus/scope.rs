//! One handler's share of a unit of work: all that waits for the commit.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::AppRef;
use super::author::Author;
use super::handler::Handler;
use super::send::Sending;
use super::storage::Stake;
use crate::message::{BusError, Envelope, ErrorKind, Lineage, MessageKind, Phase, Stamps};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// A command's handler, a subscriber, or a batch of messages.
    Writer,
    Query,
    /// It can write through its unit's transaction, and cannot send.
    Projection,
    /// Middleware, or a lazy constructor. What it sends belongs to the unit around it, if any.
    Aside,
}

impl Role {
    pub(super) fn is_silent(self) -> bool {
        matches!(self, Self::Query | Self::Projection)
    }

    pub(super) fn of(kind: MessageKind) -> Self {
        if kind == MessageKind::Query { Self::Query } else { Self::Writer }
    }
}

/// An event on its way through the phases.
pub(super) struct Raised {
    pub(super) envelope: Envelope,
    /// Whether its before-save subscribers have had their turn.
    pub(super) flushed: bool,
    /// Whether the middleware has seen it.
    pub(super) seen: bool,
    /// Once it has been routed, the subscribers that are left to run in this process.
    pub(super) remaining: Option<Vec<Arc<Handler>>>,
}

pub(super) enum Waiting {
    Event(Raised),
    Command(Envelope),
    Send(Sending),
}

impl Waiting {
    pub(super) fn event(envelope: Envelope) -> Self {
        Self::Event(Raised { envelope, flushed: false, seen: false, remaining: None })
    }
}

pub(super) struct Scope {
    pub(super) app: AppRef,
    pub(super) role: Role,
    pub(super) lineage: Arc<Lineage>,
    pub(super) stamps: Stamps,
    /// The scope around this one in the same unit.
    pub(super) parent: Option<Arc<Scope>>,
    pub(super) stake: Stake,
    pub(super) work: Mutex<Work>,
    /// A subscriber's.
    pub(super) phase: OnceLock<Phase>,
    /// Made when an entity first records something.
    pub(super) author: OnceLock<Arc<Author>>,
    /// Whether a save in it, or in a scope inside it, has met a version conflict.
    pub(super) has_conflicted: AtomicBool,
}

/// `flushed` and then `fresh` hold what waits, in the order in which it was sent.
#[derive(Default)]
pub(super) struct Work {
    pub(super) flushed: VecDeque<Waiting>,
    pub(super) fresh: VecDeque<Waiting>,
    /// Flushes that began and have not succeeded.
    pub(super) unfinished_flushes: usize,
    /// An error that had no caller to go to. It fails the handler when that returns.
    pub(super) fault: Option<BusError>,
    pub(super) closed: bool,
}

impl Scope {
    /// `inside` is the scope around it and its place in their transaction, unless it opens a unit.
    pub(super) fn new(
        app: AppRef,
        role: Role,
        lineage: Arc<Lineage>,
        stamps: Stamps,
        inside: Option<(Arc<Self>, Stake)>,
    ) -> Self {
        let (parent, stake) = inside.unzip();
        let stake = stake.unwrap_or_else(|| {
            Stake::new_unit(app.storage.as_ref().filter(|_| role != Role::Aside))
        });
        Self {
            app,
            role,
            lineage,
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
    pub(super) fn path(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |scope| scope.parent.as_deref())
    }

    /// The nearest scope that is a handler's, and does not just hold messages together.
    pub(super) fn outside_holders(self: &Arc<Self>) -> &Arc<Self> {
        match &self.parent {
            Some(parent) if !self.lineage.is_message => parent.outside_holders(),
            _ => self,
        }
    }

    /// The first call counts.
    pub(super) fn end(&self, has_succeeded: bool) {
        self.author.get().inspect(|author| author.end(has_succeeded));
    }

    pub(super) fn add(&self, waiting: impl IntoIterator<Item = Waiting>) -> Result<(), BusError> {
        let mut work = self.work.lock();
        if work.closed {
            return Err(self.too_late());
        }
        work.fresh.extend(waiting);
        Ok(())
    }

    pub(super) fn too_late(&self) -> BusError {
        BusError::new(
            ErrorKind::Misuse,
            format!(
                "the unit of work of `{}` has ended, so nothing more can join it; a task that \
                 outlives its handler needs a bus of its own, such as `EventBus`",
                self.lineage.name()
            ),
        )
    }

    #[inline(never)]
    pub(super) fn roll_back(&self) {
        self.end(false);
        // The messages are dropped after the lock is released, since their `Drop` is the user's.
        let dropped =
            std::mem::replace(&mut *self.work.lock(), Work { closed: true, ..Work::default() });
        drop(dropped);
        self.stake.undo();
    }
}
