//! The state of one `dispatch` or `ask`, behind [`Dispatching`](crate::Dispatching).
//!
//! It is not generic, so that it is compiled once and not for each message type. Every instruction
//! here shows in `benches/run`.

use std::any::Any;
use std::mem::take;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::{conclude, request};
use crate::bus::unit_of_work::{Frame, NewMessage, Origin, Role};
use crate::bus::wiring::{
    BusRef, Entry, HandlerResult, Input, MessageSlot, Place, ResolvedBus, emplace, mismatch,
};
use crate::message::trace_context::Caller;
use crate::message::{BusError, MessageType, Stamps};
use crate::telemetry::spans;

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

    pub(crate) fn resolve(&mut self) -> Result<Call, BusError> {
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

    #[inline(always)]
    fn entry(&self) -> Option<&Entry> {
        self.frame.app.buses.get(self.bus_index)?.entries.get(&self.frame.ty.key.id)
    }

    /// The handler's `TypedStart`, if the call is an outermost one and needs nothing else.
    #[inline(always)]
    pub(crate) fn typed_start(&self) -> Option<&'static dyn Any> {
        if Frame::is_any_current() {
            return None;
        }
        let entry = self.entry()?;
        let start = entry.typed_start?;
        let is_bare = !self.frame.stamps.affect_routing() && !spans::are_on();
        let has_services = || entry.handlers[0].has_services(&self.frame.app);
        (is_bare && (!entry.has_constructed || has_services())).then_some(start)
    }

    /// The first poll. It fills `place`, with the handler's future or with one that does all the rest.
    pub(crate) fn start(
        &mut self,
        message: &mut dyn MessageSlot,
        mut place: Place<'_, 'static>,
        context: &mut Context<'_>,
    ) -> Poll<HandlerResult> {
        let Frame { app, ty, stamps, .. } = &self.frame;
        let is_nested = Frame::is_any_current();
        let is_deferred = is_nested && request::is_sequential(app, ty);
        let bare = self.entry().filter(|entry| !entry.needs_envelope(stamps) && !is_deferred);
        let Some(handler) = bare.and_then(|entry| entry.handlers.first()) else {
            self.start_with_envelope(message, place.as_mut(), is_nested)?;
            return self.poll(place, context);
        };
        handler.start(Input::Slot(message), app, place.as_mut());
        if !is_nested {
            return self.poll(place, context);
        }
        self.frame.nest_in_current(|frame| conclude::poll_handler(frame, place, None, context))?
    }

    #[inline(never)]
    fn start_with_envelope(
        &mut self,
        message: &mut dyn MessageSlot,
        place: Place<'_, 'static>,
        is_nested: bool,
    ) -> Result<(), BusError> {
        let Self { frame, bus_index, caller } = self;
        let payload = message.take_boxed().ok_or_else(mismatch)?;
        let message = NewMessage {
            ty: frame.ty,
            payload,
            stamps: frame.stamps.clone(),
            caller: Some(*caller),
        };
        if is_nested {
            frame.is_suspended = true;
            request::start_nested(
                ResolvedBus { app: frame.app.clone(), index: *bus_index },
                message,
                place,
            );
            return Ok(());
        }
        // The call's own frame serves as the frame of the middleware.
        let envelope = Origin::default().envelope(&frame.app, *bus_index, message, false)?;
        frame.role = Role::Outside;
        let _ = frame.causation.set(Arc::clone(&envelope.causation));
        emplace(place, request::send_outermost(frame.app.clone(), envelope, |reply| reply.output));
        Ok(())
    }

    #[inline(never)]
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
