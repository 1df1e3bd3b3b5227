//! The state of one `dispatch` or `ask`, behind [`Dispatching`](crate::Dispatching).
//!
//! It is not generic, so that it is compiled once and not for each message type. Every instruction
//! here shows in `benches/run`.

use std::any::{Any, TypeId};
use std::mem::take;
use std::task::Context;

use futures_util::FutureExt;

use super::{AfterCommit, commit, request};
use crate::bus::unit_of_work::{Frame, Origin};
use crate::bus::wiring::{BusRef, ResolvedBus};
use crate::future::PooledFuture;
use crate::message::trace_context::Caller;
use crate::message::{Failure, MessageType, NewMessage, Payload, Reply, Stamps};
use crate::telemetry::spans;

/// A future that a handler makes and then spawns is outside that handler's unit of work. So nothing
/// but the bus is decided before the first poll.
pub(crate) struct Call {
    pub(crate) frame: Frame,
    bus_index: usize,
    caller: Caller,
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

    /// The handler's `TypedStart`, if nothing stands between the caller and the handler: no
    /// middleware, route, span or constructor. The message then needs no envelope.
    #[inline(always)]
    pub(crate) fn typed_start(&self, message: TypeId, is_nested: bool) -> Option<&'static dyn Any> {
        let Frame { app, ty, stamps, .. } = &self.frame;
        let entry = app.buses.get(self.bus_index)?.entries.get(&message)?;
        let needs_envelope = entry.typed_start.is_none()
            || stamps.affect_routing()
            || spans::are_on()
            || (is_nested && request::is_sequential(app, ty))
            || (entry.has_constructed && !entry.handlers[0].has_services(app));
        if needs_envelope { None } else { Some(entry.typed_start?) }
    }

    /// Sends the message in an envelope.
    #[inline(always)]
    pub(crate) fn send(&mut self, payload: Payload) -> PooledFuture {
        let Self { frame, bus_index, caller } = self;
        let stamps = take(&mut frame.stamps);
        let message = NewMessage { ty: frame.ty, payload, stamps, caller: Some(*caller) };
        if Frame::is_any_current() {
            let bus = ResolvedBus { app: frame.app.clone(), index: *bus_index };
            return request::send_now(BusRef::Resolved(bus), message);
        }
        // Outside any handler, there is nothing to inherit and no scope to join.
        match Origin::OUTSIDE.envelope(&frame.app, *bus_index, message, false) {
            Ok(envelope) => {
                PooledFuture::new(|| request::send_outermost(frame.app.clone(), envelope))
            }
            Err(error) => PooledFuture::failed(error),
        }
    }

    /// Ends the scope of a handler whose typed future has succeeded. If that has to wait, returns
    /// the future that does the rest, which has been polled and so will wake this task.
    #[inline(never)]
    pub(crate) fn finish(
        &mut self,
        context: &mut Context<'_>,
    ) -> Result<Option<PooledFuture>, Failure> {
        let Some(scope) = self.frame.take_scope() else { return Ok(None) };
        let Some(follow_ups) = commit::commit_if_trivial(&scope) else {
            let mut rest = PooledFuture::new(|| async {
                commit::finish(scope, None, &[]).await.map(Reply::new)
            });
            return Ok(rest.poll_unpin(context)?.is_pending().then_some(rest));
        };
        drop(scope);
        let mut rest = AfterCommit::with(self.frame.app.clone(), follow_ups).run_for(None);
        Ok(rest
            .poll_unpin(context)
            .is_pending()
            .then(|| PooledFuture::new(|| rest.map(|_| Ok(Reply::new(()))))))
    }
}
