//! How event sourcing takes part in units of work.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio_util::sync::CancellationToken;

use super::{commit, request};
use crate::bus::handler::adapter::Handler;
use crate::bus::outbound::routing;
use crate::bus::storage::Level;
use crate::bus::unit_of_work::frame::Frame;
use crate::bus::unit_of_work::origin::Origin;
use crate::bus::unit_of_work::scope::{Role, Scope, Waiting};
use crate::bus::{AppRef, Events, ResolvedBus, current};
use crate::message::{
    BusError, CausationChain, Event, Failure, MessageKind, MessageType, Payload, Stamps,
};

impl Events {
    pub(crate) fn app(&self) -> &AppRef {
        &self.0.app
    }

    /// Lent to a nested handler, it has to use that one's savepoint, which has the turn.
    fn innermost(&self) -> Result<Arc<Scope>, BusError> {
        if self.0.work.lock().closed {
            return Err(self.0.too_late());
        }
        let is_inside =
            |scope: &Arc<Scope>| scope.path().any(|outer| std::ptr::eq(outer, &*self.0));
        Ok(current::scope().filter(is_inside).unwrap_or_else(|| Arc::clone(&self.0)))
    }

    pub(crate) fn level(&self) -> Result<Arc<dyn Level>, BusError> {
        Ok(level_of(&*self.innermost()?))
    }

    /// Raises `events` in a savepoint, and runs the before-save subscribers of all that waits.
    pub(crate) async fn stage(
        &self,
        events: &[Arc<dyn Event>],
        ty: &'static MessageType,
    ) -> Result<Staged, Failure> {
        let outer = self.innermost()?;
        let holder = Origin::inside(&outer).batch(&outer.app, ty)?;
        commit::flush(&outer).await?;
        let bus = ResolvedBus::new(outer.app.clone(), MessageKind::Event as usize);
        let mut causations = Vec::new();
        for event in events {
            // Not refused if nobody hears it, since the store has it.
            let envelope = Origin::inside(&holder.scope).admit(
                &bus,
                ty,
                Payload::Shared(Arc::clone(event)),
                Stamps::new(),
                true,
            )?;
            routing::plan(&bus.app, &bus.bus().entry(ty), &envelope.stamps)?;
            causations.push(Arc::clone(&envelope.causation));
            holder.scope.add([Waiting::event(envelope)])?;
        }
        commit::flush(&holder.scope).await?;
        Ok(Staged { outer, holder, causations })
    }
}

fn level_of(scope: &Scope) -> Arc<dyn Level> {
    scope.stake.level.clone().expect("an app with an event store has units with levels")
}

/// Events that are about to be stored. Dropping it undoes them, and all that their subscribers did.
pub(crate) struct Staged {
    outer: Arc<Scope>,
    holder: Frame,
    pub(crate) causations: Vec<Arc<CausationChain>>,
}

impl Staged {
    pub(crate) fn level(&self) -> Arc<dyn Level> {
        level_of(&self.holder.scope)
    }

    pub(crate) fn keep(self) -> Result<(), BusError> {
        self.outer.add(commit::release(&self.holder.scope)?)
    }

    pub(crate) fn conflict(self) {
        self.outer.path().for_each(|scope| scope.has_conflicted.store(true, Ordering::Relaxed));
    }
}

/// A unit of work that no message has opened.
pub(crate) struct Standalone(Frame);

impl Standalone {
    /// Its handlers can write, and cannot send.
    pub(crate) fn for_projection(
        app: &AppRef,
        ty: &'static MessageType,
        shutdown: &CancellationToken,
    ) -> Self {
        let causation = Arc::new(CausationChain::in_worker(ty.key, shutdown.clone()));
        Self(Frame::new(
            Scope::new(app.clone(), Role::Projection, causation, Stamps::new(), None),
            ty,
        ))
    }

    pub(crate) fn level(&self) -> Arc<dyn Level> {
        level_of(&self.0.scope)
    }

    /// It has no savepoint, so after a failure its writes are still in the unit.
    pub(crate) async fn call(
        &self,
        handler: &Arc<Handler>,
        payload: Payload,
    ) -> Result<(), Failure> {
        let own = &self.0.scope;
        let inside = Some((Arc::clone(own), own.stake.shared()));
        let scope = Scope::new(
            own.app.clone(),
            own.role,
            Arc::clone(&own.causation),
            Stamps::new(),
            inside,
        );
        let (frame, _) = handler.invoke(payload, Frame::new(scope, self.0.ty)).await?;
        Ok(commit::release(&frame.scope).map(drop)?)
    }

    pub(crate) async fn commit(self) -> Result<(), Failure> {
        request::finish(self.0).await
    }
}
