//! How a scope opens and closes: it is released into its parent, committed, or rolled back.
//!
//! Effects are always dropped outside the unit's lock, since a message's `Drop` is the user's code.

use std::mem::take;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::unit::{ROOT, UnitOfWork};
use super::{Deferred, Effect, Effects, Parent, Ready, Scope};
use crate::bus::wiring::AppRef;
use crate::message::{BusError, MessageType};

/// Owns a scope, and rolls it back when dropped, unless it has been released or committed.
pub(crate) struct ScopeGuard(Scope);

/// What has to happen next for a unit of work to commit.
pub(crate) enum CommitStep {
    /// An event is due for its before-save subscribers.
    Flush,
    /// This message has to pass through its bus.
    Dispatch(Deferred),
    /// The unit has closed, and all of it is ready.
    Write,
}

impl ScopeGuard {
    /// Opens a scope in `parent`, or else a new unit of work.
    #[inline]
    pub(crate) fn open(app: &AppRef, ty: &'static MessageType, parent: Option<&Parent>) -> Self {
        let (unit, id) = match parent {
            Some(Parent { scope, nesting }) => {
                (Arc::clone(&scope.unit), scope.unit.scopes.lock().open(ty, scope.id, *nesting))
            }
            None => (UnitOfWork::open(app, ty), ROOT),
        };
        Self(Scope { unit, id, ty })
    }

    /// Closes a root that has nothing to run before the commit, and nothing to write. Returns its
    /// follow-ups, or `None` if it takes the steps of [`next_commit_step`](Self::next_commit_step).
    #[inline]
    pub(crate) fn close_if_trivial(&self) -> Option<Effects> {
        if !self.is_root() {
            return None;
        }
        let scopes = &mut *self.unit.scopes.lock();
        let root = &mut scopes.root;
        if root.extras.is_some() || root.effects.has_work_before_commit() {
            return None;
        }
        scopes.is_root_closed = true;
        Some(take(&mut root.effects))
    }

    /// Sorts the root's effects into `ready`, up to the first that needs work before the commit.
    ///
    /// The unit closes under the same lock that finds it empty. So an effect that another task adds
    /// at that moment is either committed or refused.
    pub(crate) fn next_commit_step(&self, ready: &mut Ready) -> Result<CommitStep, BusError> {
        let scopes = &mut *self.unit.scopes.lock();
        let root = &mut scopes.root;
        self.check(root)?;
        if root.needs_flush() {
            return Ok(CommitStep::Flush);
        }
        ready.unsorted.append(take(&mut root.effects));
        root.flushed = 0;
        while let Some(effect) = ready.unsorted.pop() {
            match effect {
                Effect::Message(message) => ready.messages.push(*message),
                Effect::Job(change) => {
                    change.follow(&mut ready.messages);
                    ready.job_changes.push(*change);
                }
                Effect::Deferred(due) if due.is_due_before_commit => {
                    return Ok(CommitStep::Dispatch(due));
                }
                follow_up => ready.follow_ups.push(follow_up),
            }
        }
        if let Some(extras) = &mut *root.extras {
            ready.participants = take(&mut extras.participants);
            ready.transaction = extras.savepoint.clone();
        }
        scopes.is_root_closed = true;
        Ok(CommitStep::Write)
    }

    pub(crate) fn mark_committed(&self) {
        self.unit.scopes.lock().root.end(true);
    }

    /// Closes a nested scope as a success, and hands all that it holds to the scope that it joins.
    pub(crate) fn release(&self) -> Result<(), BusError> {
        let mut scopes = self.unit.scopes.lock();
        let state = scopes.get(self.id).ok_or_else(|| self.closed_error())?;
        self.check(state)?;
        if let Some(savepoint) = state.extras.as_ref().and_then(|extras| extras.savepoint.as_ref())
        {
            savepoint.release()?;
        }
        let (joins, has_effects) = (state.joins, !state.effects.is_empty());
        if has_effects && scopes.get(joins).is_none() {
            return Err(self.closed_error());
        }
        let Some(mut own) = scopes.remove(self.id) else { return Ok(()) };
        own.end(true);
        if let Some(target) = scopes.get(joins) {
            target.effects.append(take(&mut own.effects));
        }
        // Participants stand for writes, so they go where the savepoint has gone.
        if let Some(extras) = own.extras.as_mut().filter(|it| !it.participants.is_empty())
            && let Some(parent) = own.parent.and_then(|(id, _)| scopes.get(id))
        {
            parent.extras().participants.append(&mut extras.participants);
        }
        drop(scopes);
        Ok(())
    }

    /// Does nothing to a scope that has been released, or whose commit has begun to write.
    fn roll_back(&self) {
        let mut scopes = self.unit.scopes.lock();
        let lost = match self.id {
            ROOT => {
                scopes.is_root_closed = true;
                Some(take(&mut scopes.root))
            }
            id => scopes.remove(id),
        };
        drop(scopes);
        let Some(lost) = lost else { return };
        lost.end(false);
        let Some(extras) = &*lost.extras else { return };
        let Some(savepoint) = &extras.savepoint else { return };
        savepoint.rollback();
        // Only a new transaction cures a serialization failure, so only the root's handler retries that.
        if let Some(has_conflicted) = &extras.has_conflicted
            && self.is_root()
            && savepoint.has_lost_race()
        {
            has_conflicted.store(true, Ordering::Relaxed);
        }
    }
}

impl Deref for ScopeGuard {
    type Target = Scope;

    fn deref(&self) -> &Scope {
        &self.0
    }
}

impl Drop for ScopeGuard {
    #[inline]
    fn drop(&mut self) {
        if !UnitOfWork::recycle(&mut self.0.unit) {
            self.roll_back();
        }
    }
}
