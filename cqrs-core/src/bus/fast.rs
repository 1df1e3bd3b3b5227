//! The short way to a handler: no envelope, no allocation and no lock.
//!
//! It is taken by a command or query without stamps, middleware or a route, sent from outside any
//! handler. If the handler then uses its unit of work, the commit goes the usual way.

use std::any::TypeId;

use super::frame::Frame;
use super::future::{self, Dispatching};
use super::handler::Handle;
use super::request::{self, When};
use super::{Address, Bound};
use crate::message::probe::Answers;
use crate::message::{HandlerError, MessageType, Stamps};

pub(super) type Start<M, T, E> = fn(M, &Bound, &'static MessageType) -> Dispatching<T, E, M>;

#[inline]
pub(super) fn send<M, T, E>(
    address: &Address,
    ty: &'static MessageType,
    message: M,
) -> Dispatching<T, E, M>
where
    M: Send + Sync + 'static,
    T: Send + 'static,
    E: HandlerError,
{
    if let Address::Bound(bus) = address
        && let Some(start) = shortcut::<M, T, E>(bus)
    {
        return start(message, bus, ty);
    }
    future::request(address, ty, message, Stamps::new(), When::Now, future::output)
}

#[inline]
fn shortcut<M: 'static, T: 'static, E: 'static>(bus: &Bound) -> Option<Start<M, T, E>> {
    let handler = bus.bus().entries.get(&TypeId::of::<M>())?.shortcut.as_ref()?;
    if !handler.constructed.iter().all(|at| bus.app.services.is_built(*at)) {
        return None;
    }
    handler.body.start.as_ref()?.downcast_ref().copied()
}

pub(super) fn start<H, T, E, const IS_RESULT: bool>(
    message: H::Message,
    bus: &Bound,
    ty: &'static MessageType,
) -> Dispatching<T, E, H::Message>
where
    H: Handle<Message: Send + Sync + 'static, Returned: Answers<IS_RESULT, T, E>>,
    T: Send + 'static,
    E: HandlerError,
{
    let bus: Bound = bus.clone();
    Dispatching::new(async move {
        // Decided at the first poll: a future that a handler makes and spawns is outside its unit.
        if Frame::is_any_current() {
            let answer = request::send(bus, ty, Box::new(message), Stamps::new(), When::Now).await;
            return answer.and_then(future::output).map_err(|failure| failure.typed());
        }
        let frame: Frame = Frame::first(bus.app, ty);
        let output: T = frame.enter(H::call(message, &frame)).await?.answer()?;
        if frame.has_scope() {
            Box::pin(request::finish(&frame)).await.map_err(|failure| failure.typed())?;
        }
        Ok(output)
    })
}
