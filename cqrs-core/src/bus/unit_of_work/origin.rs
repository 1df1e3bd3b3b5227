//! Where a new message comes from, and what follows from that.

use std::sync::Arc;

use super::frame::Frame;
use super::scope::{Role, Scope};
use crate::bus::storage::Stake;
use crate::bus::{AppRef, ResolvedBus, current};
use crate::message::descriptor::TypeKey;
use crate::message::{
    BusError, CausationChain, Envelope, ErrorKind, MessageKind, MessageType, Payload, Stamps,
};
use crate::telemetry::spans;

/// The code that sends a message.
pub(crate) struct Origin {
    /// `None` outside any handler.
    cause: Option<Arc<Scope>>,
    /// The scope that the message joins. `None` if it opens a unit of its own.
    pub(crate) unit: Option<Arc<Scope>>,
}

impl Origin {
    /// The running handler, as a bus of `app` sees it. Another app's handler only counts as a cause.
    pub(crate) fn current(app: &AppRef) -> Self {
        let cause = current::scope();
        let unit = cause.as_ref().filter(|scope| scope.app.is(app)).and_then(|scope| {
            if scope.role == Role::Aside { scope.parent.clone() } else { Some(Arc::clone(scope)) }
        });
        // Middleware around a nested query may write an audit record, but not in the query's unit.
        let is_aside = cause.as_ref().is_some_and(|scope| scope.role == Role::Aside);
        Self { cause, unit: unit.filter(|unit| !(is_aside && unit.role.is_silent())) }
    }

    pub(crate) fn inside(scope: &Arc<Scope>) -> Self {
        Self { cause: Some(Arc::clone(scope)), unit: Some(Arc::clone(scope)) }
    }

    /// Puts a message into its envelope, if it may be sent from here.
    pub(crate) fn admit(
        &self,
        bus: &ResolvedBus,
        ty: &'static MessageType,
        payload: Payload,
        stamps: Stamps,
        will_wait: bool,
    ) -> Result<Envelope, BusError> {
        self.check(&bus.app, ty, will_wait)?;
        let mut causation = CausationChain::new(ty.key, self.causation());
        causation.trace.caller = bus.caller;
        causation.trace.sender = will_wait.then(spans::sender).flatten();
        Ok(Envelope {
            ty,
            payload,
            stamps: self.pass_on(stamps),
            causation: Arc::new(causation),
            bus: Arc::clone(&bus.bus().name),
            bus_index: bus.index,
            phase: None,
        })
    }

    /// A scope that holds messages of type `ty` together.
    pub(crate) fn batch(&self, app: &AppRef, ty: &'static MessageType) -> Result<Frame, BusError> {
        self.check(app, ty, false)?;
        let causation = Arc::new(CausationChain::holder(TypeKey::of::<Batch>(), self.causation()));
        let scope = Scope::new(
            app.clone(),
            Role::Writer,
            causation,
            self.pass_on(Stamps::new()),
            self.unit.clone().zip(self.stake()),
        );
        Ok(Frame::new(scope, ty))
    }

    /// A savepoint for what is sent from here. Around a nested message, middleware is inside that one's.
    pub(crate) fn stake(&self) -> Option<Stake> {
        self.unit.as_ref().and(self.cause.as_ref()).map(|cause| cause.stake.nested())
    }

    fn check(&self, app: &AppRef, ty: &MessageType, will_wait: bool) -> Result<(), BusError> {
        let Some(cause) = &self.cause else { return Ok(()) };
        if cause.role == Role::Projection && ty.kind != MessageKind::Query {
            let text = format!(
                "a projection cannot send `{}`, since a rebuild would send it again; use a subscriber",
                ty.name()
            );
            return Err(BusError::new(ErrorKind::Misuse, text));
        }
        if cause.role == Role::Query && ty.kind != MessageKind::Query {
            return Err(BusError::new(
                ErrorKind::Misuse,
                format!(
                    "the query `{}` cannot send the {} `{}`: a query changes nothing; do it in a command",
                    cause.causation.name(),
                    ty.kind,
                    ty.name()
                ),
            ));
        }
        let limit = app.policy.max_chain_length;
        if will_wait {
            cause.causation.admit_waiting(ty.key, limit)
        } else {
            cause.causation.admit(ty.key, limit)
        }
    }

    fn causation(&self) -> Option<Arc<CausationChain>> {
        Some(Arc::clone(&self.cause.as_ref()?.causation))
    }

    fn pass_on(&self, own: Stamps) -> Stamps {
        match &self.cause {
            Some(cause) => cause.stamps.pass_on(own),
            None => own,
        }
    }
}

/// What `dispatch_all` and `publish_all` are called in a chain of messages.
struct Batch;
