//! What a new message inherits from the handler that sends it, and whether that handler may send it.

use std::sync::Arc;

use super::{Frame, Parent, Role, ScopeGuard};
use crate::bus::wiring::{AppInner, AppRef};
use crate::message::descriptor::TypeKey;
use crate::message::trace_context::{Caller, TraceContext};
use crate::message::{
    BusError, CausationChain, Envelope, ErrorKind, MessageKind, MessageType, NewMessage, Stamps,
};
use crate::telemetry::{Step, spans};

/// The sender of a message. The default is code outside any handler.
#[derive(Clone, Default)]
pub(crate) struct Origin {
    pub(crate) cause: Option<Arc<CausationChain>>,
    pub(crate) role: Role,
    pub(crate) stamps: Stamps,
}

impl Origin {
    /// Code outside any handler.
    pub(crate) const OUTSIDE: &Self =
        &Self { cause: None, role: Role::Writer, stamps: Stamps::new() };

    /// The running handler, and the scope that its messages to `app` join. A handler of another app
    /// is only their cause.
    #[inline]
    pub(crate) fn current(app: &AppRef) -> (Self, Option<Parent>) {
        Frame::with_current(|frame| (frame.origin(), frame.parent_for(app))).unwrap_or_default()
    }

    /// Fails if this sender may not send a `ty`, or the chain of messages has grown too long.
    #[inline(always)]
    pub(super) fn check(
        &self,
        app: &AppInner,
        ty: &MessageType,
        is_deferred: bool,
    ) -> Result<(), BusError> {
        let Some(cause) = &self.cause else { return Ok(()) };
        if self.role.is_read_only()
            && (ty.kind != MessageKind::Query || self.role == Role::Workflow)
        {
            return Err(self.read_only_error(cause, ty));
        }
        let limit = app.policy.max_chain_length;
        if is_deferred { cause.admit_waiting(&ty.key, limit) } else { cause.admit(&ty.key, limit) }
    }

    #[cold]
    fn read_only_error(&self, cause: &CausationChain, ty: &MessageType) -> BusError {
        let (kind, name) = (ty.kind, ty.name());
        let text = match self.role {
            Role::Workflow => {
                let text = format!(
                    "the function sends `{name}` itself, and a replay would send it again; do that in a step, with `flow.run`"
                );
                return cause.refuse(BusError::new(ErrorKind::Misuse, text));
            }
            Role::Projection => format!(
                "a projection cannot send `{name}`, since a rebuild would send it again; use a subscriber"
            ),
            _ => format!(
                "the query `{}` cannot send the {kind} `{name}`: a query changes nothing; do it in a command",
                cause.name()
            ),
        };
        BusError::new(ErrorKind::Misuse, text)
    }

    /// Puts a message for the bus at `bus_index` into an envelope, if this sender may send it.
    /// A deferred message is handled after its sender's span has ended.
    #[inline(always)]
    pub(crate) fn envelope(
        &self,
        app: &AppInner,
        bus_index: usize,
        NewMessage { ty, payload, mut stamps, caller }: NewMessage,
        is_deferred: bool,
    ) -> Result<Envelope, BusError> {
        self.check(app, ty, is_deferred)?;
        let causation = match Step::is_watched(app.profiler.as_ref()) {
            true => self.traced_link(ty, caller, is_deferred),
            false => CausationChain::shared(&ty.key, self.cause.clone()),
        };
        stamps.inherit(&self.stamps);
        let bus = (bus_index, app.buses[bus_index].name);
        Ok(Envelope::new(ty, payload, stamps, causation, bus))
    }

    #[inline(never)]
    fn traced_link(
        &self,
        ty: &MessageType,
        caller: Option<Caller>,
        is_deferred: bool,
    ) -> Arc<CausationChain> {
        let sender = if is_deferred { spans::sender() } else { None };
        let trace = TraceContext { caller, sender, ..TraceContext::default() };
        Arc::new(CausationChain::traced(ty.key, self.cause.clone(), trace))
    }

    /// Opens a scope in which several messages of type `ty` succeed or fail together, as for
    /// `dispatch_all`. Returns it with the origin of those messages.
    pub(crate) fn open_group(
        &self,
        app: &AppRef,
        ty: &'static MessageType,
        parent: Option<&Parent>,
    ) -> Result<(Self, ScopeGuard), BusError> {
        self.check(app, ty, false)?;
        let link = CausationChain::holder(TypeKey::of::<Batch>(), self.cause.clone());
        let cause = Some(Arc::new(link));
        let origin = Self { cause, role: Role::Writer, stamps: self.stamps.clone() };
        Ok((origin, ScopeGuard::open(app, ty, parent)))
    }
}

/// The name of such a group in the error about an endless chain.
struct Batch;
