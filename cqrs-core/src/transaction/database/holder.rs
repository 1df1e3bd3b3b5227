//! [`Holder`], by which a wait for the connection that could never end becomes an error.

use std::sync::{Arc, Weak};

use super::Savepoint;
use super::transaction::misuse;
use crate::message::BusError;

/// User code that keeps a transaction's connection between its statements.
#[derive(Clone)]
pub(super) struct Holder {
    task: TaskId,
    through: Through,
}

#[derive(Clone)]
enum Through {
    /// A stream that has given a row, and has yet to be asked for the next.
    Stream,
    /// A `ConnectionGuard`, in this savepoint.
    Guard(Weak<Savepoint>),
    /// This explicit savepoint, in which no statement is running.
    Savepoint(Weak<Savepoint>),
}

/// A tokio task, or a thread that blocks on a future.
#[derive(Clone, Copy, PartialEq, Eq)]
enum TaskId {
    Task(tokio::task::Id),
    Thread(std::thread::ThreadId),
}

impl TaskId {
    fn current() -> Self {
        tokio::task::try_id().map_or_else(|| Self::Thread(std::thread::current().id()), Self::Task)
    }
}

impl Holder {
    pub(super) fn stream() -> Self {
        Self { task: TaskId::current(), through: Through::Stream }
    }

    pub(super) fn guard(lender: Weak<Savepoint>) -> Self {
        Self { task: TaskId::current(), through: Through::Guard(lender) }
    }

    pub(super) fn savepoint(explicit: &Arc<Savepoint>) -> Self {
        Self { task: TaskId::current(), through: Through::Savepoint(Arc::downgrade(explicit)) }
    }

    /// The error for the current task, if it would wait for itself in `waiter`. A sibling under `join!`
    /// is in the same task, and may wait.
    pub(super) fn refuse(&self, waiter: &Savepoint) -> Option<BusError> {
        if self.task != TaskId::current() {
            return None;
        }
        let text = match &self.through {
            Through::Stream => {
                "`Tx` was used while one of its streams of rows is open; drop the stream first, or use `fetch_all`"
            }
            Through::Guard(lender) if waiter.is_within(&*lender.upgrade()?) => {
                "`Tx` was used while its `connection()` is lent; use that connection, or drop its guard first"
            }
            Through::Savepoint(open)
                if let Some(open) = open.upgrade()
                    && waiter.is_within(open.of_handler())
                    && !waiter.is_within(&open)
                    && (!waiter.is_explicit || open.is_within(waiter)) =>
            {
                "`Tx` was used while a savepoint from its `begin()` is open; use that savepoint, or commit it first"
            }
            _ => return None,
        };
        Some(misuse(text))
    }
}
