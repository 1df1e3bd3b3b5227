//! Ties events that wait outside a unit of work to the handler that made them.

use std::sync::{Arc, OnceLock, Weak};

use super::scope::{Role, Scope};
use crate::bus::current;
use crate::message::{BusError, ErrorKind};

/// One run of a handler. It outlives the run, and keeps nothing of it alive.
pub(crate) struct EventOwner {
    scope: Weak<Scope>,
    parent: Option<Arc<Self>>,
    has_succeeded: OnceLock<bool>,
}

impl EventOwner {
    /// The running handler. A query has none, since it may try things out and drop them.
    pub(crate) fn current() -> Option<Arc<Self>> {
        current::scope().filter(|scope| scope.role == Role::Writer).map(|scope| Self::of(&scope))
    }

    fn of(scope: &Arc<Scope>) -> Arc<Self> {
        Arc::clone(scope.author.get_or_init(|| {
            let parent = scope.parent.as_ref().map(Self::of);
            Arc::new(Self { scope: Arc::downgrade(scope), parent, has_succeeded: OnceLock::new() })
        }))
    }

    /// The first call counts.
    pub(crate) fn end(&self, has_succeeded: bool) {
        let _ = self.has_succeeded.set(has_succeeded);
    }

    /// Whether it, or a handler around it, has rolled back.
    pub(crate) fn has_failed(&self) -> bool {
        self.has_succeeded.get() == Some(&false)
            || self.parent.as_ref().is_some_and(|parent| parent.has_failed())
    }

    /// Fails the innermost of these handlers that is still running, when that returns.
    pub(crate) fn blame(&self, dropped: &str) {
        match (self.has_succeeded.get(), self.scope.upgrade(), &self.parent) {
            (None, Some(scope), _) => {
                let text = format!("`{}` dropped {dropped}", scope.causation.name());
                scope.work.lock().fault.get_or_insert(BusError::new(ErrorKind::Misuse, text));
            }
            (Some(true), _, Some(parent)) => parent.blame(dropped),
            _ => {}
        }
    }
}
