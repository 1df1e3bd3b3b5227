//! The types that a `#[scheduled]` function may return, and the adapter that calls such a function.
//!
//! It returns the message to send at a tick: a command or an event, optionally in a pair with its
//! stamps, and inside an `Option` or a `Result`.

use std::sync::Arc;

use crate::bus::{Body, Handle, NoMessage};
use crate::message::{
    Command, DispatchError, Event, Failure, HandlerError, IntoStamps, MessageType, Payload, Stamps,
    erase,
};
use crate::registry::Target;

/// A return type of a scheduled function.
///
/// `Way` is an inferred marker that keeps the blanket implementations from overlapping.
#[diagnostic::on_unimplemented(
    message = "a schedule cannot send `{Self}`",
    label = "neither a command nor an event",
    note = "return a message that has a `#[command_handler]` or `#[derive(Event)]`, a pair of it and its stamps, or an `Option` or a `Result` of those"
)]
#[doc(hidden)]
pub trait Yields<Way> {
    fn sends() -> &'static MessageType;
    fn into_message(self) -> Result<Option<Message>, Failure>;
}

/// The type-erased message that a scheduled function has returned.
pub struct Message(pub(super) Payload, pub(super) Stamps);
/// The marker of [`Yields`] for commands.
pub struct AsCommand;
/// The marker of [`Yields`] for events.
pub struct AsEvent;

#[diagnostic::do_not_recommend]
impl<C: Command> Yields<AsCommand> for C {
    fn sends() -> &'static MessageType {
        C::__derived()
    }

    fn into_message(self) -> Result<Option<Message>, Failure> {
        Ok(Some(Message(Payload::Owned(Box::new(self)), Stamps::new())))
    }
}

#[diagnostic::do_not_recommend]
impl<E: Event> Yields<AsEvent> for E {
    fn sends() -> &'static MessageType {
        E::__derived()
    }

    fn into_message(self) -> Result<Option<Message>, Failure> {
        Ok(Some(Message(Payload::Shared(Arc::new(self)), Stamps::new())))
    }
}

#[diagnostic::do_not_recommend]
impl<M: Yields<Way>, S: IntoStamps, Way> Yields<(Way,)> for (M, S) {
    fn sends() -> &'static MessageType {
        M::sends()
    }

    fn into_message(self) -> Result<Option<Message>, Failure> {
        let (message, more) = (self.0.into_message()?, self.1);
        Ok(message.map(|Message(payload, stamps)| Message(payload, (stamps, more).into_stamps())))
    }
}

#[diagnostic::do_not_recommend]
impl<M: Yields<Way>, Way> Yields<Option<Way>> for Option<M> {
    fn sends() -> &'static MessageType {
        M::sends()
    }

    fn into_message(self) -> Result<Option<Message>, Failure> {
        self.map_or(Ok(None), M::into_message)
    }
}

#[diagnostic::do_not_recommend]
impl<M: Yields<Way>, E: HandlerError, Way> Yields<Result<Way, E>> for Result<M, E> {
    fn sends() -> &'static MessageType {
        M::sends()
    }

    fn into_message(self) -> Result<Option<Message>, Failure> {
        self.map_err(|error| DispatchError::Handler(error).erase())?.into_message()
    }
}

/// Erases the types of a scheduled function. Generated code calls this.
#[doc(hidden)]
pub fn schedule<R: Yields<Way>, H: Handle<Message = NoMessage, Returned = R>, Way>()
-> (Target, Body) {
    let body = Body::new(|_, injector| async move {
        let message = H::call(NoMessage, || injector).await?.into_message();
        erase(message)
    });
    (Target::Message(R::sends()), body)
}
