//! The state of one `dispatch` or `ask`, behind [`Dispatching`](crate::Dispatching).
//!
//! It is not generic, so that it is compiled once and not for each message type. Every instruction
//! here shows in `benches/run`.

use std::any::Any;
use std::mem::take;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::{conclude, needs_envelope, request};
use crate::bus::handler::resume;
use crate::bus::unit_of_work::{Frame, NewMessage};
use crate::bus::wiring::{
    BusRef, Handler, HandlerResult, Input, MessageSlot, Place, ResolvedBus, mismatch,
};
use crate::message::trace_context::Caller;
use crate::message::{MessageType, Stamps};

/// A future that a handler makes and then spawns is outside that handler's unit of work. So nothing
/// but the bus is decided before the first poll.
pub(crate) struct Call {
    pub(crate) frame: Frame,
    bus_index: usize,
    caller: Caller,
}

/// A call whose bus did not exist when it was made.
pub(crate) struct UnresolvedCall(BusRef, &'static MessageType, Stamps, Caller);

impl UnresolvedCall {
    #[cold]
    pub(crate) fn new(
        bus: &BusRef,
        ty: &'static MessageType,
        stamps: Stamps,
        caller: Caller,
    ) -> Box<Self> {
        Box::new(Self(bus.clone(), ty, stamps, caller))
    }

    pub(crate) fn resolve(&mut self) -> Result<Call, crate::BusError> {
        Ok(Call::new(self.0.clone().resolve()?, self.1, take(&mut self.2), self.3))
    }
}

impl Call {
    #[inline(always)]
    pub(crate) fn new(
        bus: ResolvedBus,
        ty: &'static MessageType,
        stamps: Stamps,
        caller: Caller,
    ) -> Self {
        Self { frame: Frame::new(bus.app, ty, stamps), bus_index: bus.index, caller }
    }

    /// The message's handler, unless the message needs an envelope.
    #[inline(always)]
    fn bare_handler(&self) -> Option<&Arc<Handler>> {
        let Frame { app, ty, stamps, .. } = &self.frame;
        let entry = app.buses.get(self.bus_index)?.entries.get(&ty.key.id)?;
        entry.handlers.first().filter(|_| !needs_envelope(entry, stamps))
    }

    /// The handler's `TypedStart`, if the call is an outermost one and needs nothing else.
    pub(crate) fn typed_start(&self) -> Option<&'static dyn Any> {
        let handler = self.bare_handler().filter(|handler| handler.is_ready(&self.frame.app))?;
        Some(handler.body.typed.filter(|_| !Frame::is_any_current())?)
    }

    /// The first poll. It fills `place`, with the handler's future or with one that does all the rest.
    pub(crate) fn start(
        &mut self,
        message: &mut dyn MessageSlot,
        mut place: Place<'_, 'static>,
        context: &mut Context<'_>,
    ) -> Poll<HandlerResult> {
        let is_nested = Frame::is_any_current();
        let is_deferred = is_nested && request::is_sequential(&self.frame.app, self.frame.ty);
        let Some(handler) = self.bare_handler().filter(|_| !is_deferred) else {
            let Frame { app, ty, stamps, is_suspended, .. } = &mut self.frame;
            let payload = message.take_boxed().ok_or_else(mismatch)?;
            let message =
                NewMessage { ty, payload, stamps: take(stamps), caller: Some(self.caller) };
            request::start(app, self.bus_index, message, place.as_mut())?;
            *is_suspended = true;
            return resume(place, context);
        };
        handler.start(Input::Slot(message), &self.frame.app, place.as_mut());
        if !is_nested {
            return self.poll(place, context);
        }
        self.frame.nest_in_current(|frame| conclude::poll_handler(frame, place, None, context))?
    }

    pub(crate) fn poll(
        &mut self,
        place: Place<'_, 'static>,
        context: &mut Context<'_>,
    ) -> Poll<HandlerResult> {
        conclude::poll_handler(&mut self.frame, place, None, context)
    }

    /// Concludes the scope of a handler whose typed future has succeeded with `output`.
    pub(crate) fn conclude(
        &mut self,
        output: crate::message::AnyOutput,
        place: Place<'_, 'static>,
        context: &mut Context<'_>,
    ) -> Poll<HandlerResult> {
        let mut poll = Poll::Ready(Ok(output));
        conclude::conclude(&mut poll, &mut self.frame, place, None, context);
        poll
    }
}
