//! The scopes that event sourcing opens: one around each save, and a unit of work for a projection's batch.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use crate::bus::{
    AppRef, Events, Frame, Handler, HandlerRun, Nesting, Role, Scope, ScopeGuard, commit,
    raise_stored,
};
use crate::message::{
    CausationChain, Event, Failure, MessageKind, MessageType, NewMessage, Payload, Stamps,
};

impl Events {
    /// Raises `events` in a scope of their own, after the before-save subscribers of earlier events.
    /// Then it runs their own.
    pub(crate) async fn stage(
        &self,
        events: &[Arc<dyn Event>],
        ty: &'static MessageType,
    ) -> Result<StagedEvents, Failure> {
        let outer = self.innermost()?;
        let app = outer.scope().app();
        let parent = outer.scope().as_parent(Nesting::Savepoint);
        let (origin, scope) = outer.origin().open_group(app, ty, Some(&parent))?;
        commit::flush(outer.scope()).await?;
        let mut causations = Vec::with_capacity(events.len());
        for event in events {
            let event = NewMessage::new(ty, Payload::Shared(Arc::clone(event)));
            let envelope = origin.envelope(app, MessageKind::Event as usize, event, true)?;
            causations.push(Arc::clone(&envelope.parts.causation));
            scope.push(raise_stored(app, envelope)?)?;
        }
        commit::flush(&scope).await?;
        Ok(StagedEvents { scope, causations, stamps: origin.stamps })
    }
}

/// Events that are about to be stored. Dropping it undoes them, and all that their subscribers did.
pub(crate) struct StagedEvents {
    pub(crate) scope: ScopeGuard,
    pub(crate) causations: Vec<Arc<CausationChain>>,
    /// The stamps of the handler that saves them.
    pub(crate) stamps: Stamps,
}

/// A unit of work whose handlers may write, and may not send.
pub(crate) struct ProjectionUnit {
    pub(crate) scope: ScopeGuard,
    causation: Arc<CausationChain>,
}

impl ProjectionUnit {
    pub(crate) fn new(
        app: &AppRef,
        ty: &'static MessageType,
        shutdown: &CancellationToken,
    ) -> Self {
        let causation = Arc::new(CausationChain::in_worker(ty.key, shutdown.clone()));
        Self { scope: ScopeGuard::open(app, ty, None), causation }
    }

    /// The handler has no savepoint of its own, so after a failure its writes are still in the unit.
    pub(crate) async fn call(
        &self,
        handler: &Arc<Handler>,
        payload: Payload,
        stamps: Stamps,
    ) -> Result<(), Failure> {
        let Scope { ty, .. } = *self.scope;
        let causation = Arc::clone(&self.causation);
        let parent = self.scope.as_parent(Nesting::SharedSavepoint);
        let mut frame = Frame::with_causation(self.scope.app(), ty, stamps, causation);
        frame.nest_in(parent);
        frame.role = Role::Projection;
        HandlerRun::new(handler, payload, frame.pooled(), None).await.map(drop)
    }

    pub(crate) async fn commit(self) -> Result<(), Failure> {
        commit::finish(self.scope, None, &[]).await
    }
}
