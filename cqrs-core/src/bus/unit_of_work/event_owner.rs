//! Ties the events that an entity records to the handler that was running at the time.
//!
//! Those events wait in the entity, outside the unit of work. Their owner tells the entity to forget
//! them if that handler rolls back, and fails the handler if the entity is dropped with them.

use std::sync::{Arc, OnceLock, Weak};

use super::unit::{ScopeId, UnitOfWork};
use super::{Frame, Scope};
use crate::message::{BusError, ErrorKind, MessageType};

/// One run of a handler. It may outlive the unit of work, and keeps nothing of it alive.
pub(crate) struct EventOwner {
    unit: Weak<UnitOfWork>,
    scope: ScopeId,
    ty: &'static MessageType,
    parent: Option<Arc<Self>>,
    has_succeeded: OnceLock<bool>,
}

impl EventOwner {
    pub(super) fn new(
        unit: Weak<UnitOfWork>,
        scope: ScopeId,
        ty: &'static MessageType,
        parent: Option<Arc<Self>>,
    ) -> Arc<Self> {
        Arc::new(Self { unit, scope, ty, parent, has_succeeded: OnceLock::new() })
    }

    /// The running handler. A query owns no events, since it may change entities and drop them.
    pub(crate) fn current() -> Option<Arc<Self>> {
        Frame::with_current(|frame| frame.role.raises_events().then(|| frame.scope()))??.owner()
    }

    /// Records how the handler has ended. Only the first call counts.
    pub(super) fn end(&self, has_succeeded: bool) {
        let _ = self.has_succeeded.set(has_succeeded);
    }

    /// Whether this handler, or one around it, has rolled back.
    pub(crate) fn has_failed(&self) -> bool {
        self.has_succeeded.get() == Some(&false)
            || self.parent.as_ref().is_some_and(|parent| parent.has_failed())
    }

    /// Fails the innermost handler that is still running, for having dropped what `dropped` describes.
    pub(crate) fn blame(&self, dropped: &str) {
        match (self.has_succeeded.get(), self.unit.upgrade(), &self.parent) {
            (None, Some(unit), _) => {
                let scope = Scope { unit, id: self.scope, ty: self.ty };
                let text = format!("`{}` dropped {dropped}", scope.name());
                let _ = scope.fail(BusError::new(ErrorKind::Misuse, text));
            }
            (Some(true), _, Some(parent)) => parent.blame(dropped),
            _ => {}
        }
    }
}
