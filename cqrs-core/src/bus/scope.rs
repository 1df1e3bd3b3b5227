//! One handler's share of a unit of work: all that waits for the commit.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::AppRef;
use super::handler::Handler;
use super::send::Sending;
use super::storage::Stake;
use crate::message::{BusError, Envelope, ErrorKind, Lineage, MessageKind, Stamps};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// A command's handler, a subscriber, or a batch of messages.
    Writer,
    Query,
    /// Middleware, or a lazy constructor. What it sends belongs to the unit around it, if any.
    Aside,
}

impl Role {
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
        let stake: Stake = stake.unwrap_or_else(|| {
            Stake::new_unit(app.storage.as_ref().filter(|_| role != Role::Aside))
        });
        Self { app, role, lineage, stamps, parent, stake, work: Mutex::default() }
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
        // The messages are dropped after the lock is released, since their `Drop` is the user's.
        let dropped: Work =
            std::mem::replace(&mut *self.work.lock(), Work { closed: true, ..Work::default() });
        drop(dropped);
        self.stake.undo();
    }
}
