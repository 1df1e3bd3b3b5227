//! The traits for the three kinds of message: [`Command`], [`Query`] and [`Event`].
//!
//! Users do not implement these by hand. The macros implement the hidden traits in this module, and
//! blanket impls provide the public ones.

use std::any::Any;

use super::{HandlerError, MessageType};

/// A request to change something. It has exactly one handler.
///
/// [`#[command_handler]`](crate::command_handler) implements this trait for the handler's message.
/// A message that lives apart from its handler uses [`#[derive(Command)]`](macro@crate::Command).
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a command: no `#[command_handler]` takes it",
    label = "the command bus has no handler for this",
    note = "write `#[command_handler] async fn handle(command: {Self}) {{ .. }}`, or put `#[derive(Command)]` on a message that is handled in another crate",
    note = "a query goes to `query_bus().ask(..)`, and an event to `event_bus().publish(..)`"
)]
pub trait Command: Send + Sync + 'static {
    /// What the handler returns when it succeeds.
    type Output: Send + 'static;
    /// The handler's own error: `Infallible` if it returns no `Result`.
    type Error: HandlerError;

    #[doc(hidden)]
    fn __derived() -> &'static MessageType;
}

/// A request for an answer that changes nothing. It has exactly one handler, and is never queued.
///
/// [`#[query_handler]`](crate::query_handler) implements this trait for the handler's message.
/// A message that lives apart from its handler uses [`#[derive(Query)]`](macro@crate::Query).
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a query: no `#[query_handler]` takes it",
    label = "the query bus has no handler for this",
    note = "a command goes to `command_bus().dispatch(..)`, and an event to `event_bus().publish(..)`",
    note = "write `#[query_handler] fn answer(query: {Self}) -> .. {{ .. }}`, or put `#[derive(Query)]` on a message that is handled in another crate"
)]
pub trait Query: Send + Sync + 'static {
    /// What the handler returns when it succeeds.
    type Output: Send + 'static;
    /// The handler's own error: `Infallible` if it returns no `Result`.
    type Error: HandlerError;

    #[doc(hidden)]
    fn __derived() -> &'static MessageType;
}

/// Defines the hidden trait through which the macros implement `Command` or `Query`.
///
/// A second handler for a message causes rustc's "conflicting implementations" error. Its wording
/// cannot be changed, so the hidden trait's name tells the user the fix.
macro_rules! implemented_through {
    ($public:ident, $hidden:ident) => {
        #[doc(hidden)]
        pub trait $hidden: Send + Sync + 'static {
            type Output: Send + 'static;
            type Error: HandlerError;
            const TYPE: &'static MessageType;
        }

        #[doc(hidden)]
        #[diagnostic::do_not_recommend]
        impl<M: $hidden> $public for M {
            type Output = <M as $hidden>::Output;
            type Error = <M as $hidden>::Error;

            #[inline]
            fn __derived() -> &'static MessageType {
                M::TYPE
            }
        }
    };
}

implemented_through!(Command, KeepOneCommandHandlerOrMarkItDeclared);
implemented_through!(Query, KeepOneQueryHandlerOrMarkItDeclared);

/// Something that has happened. It has any number of subscribers.
///
/// Implement it with [`#[derive(Event)]`](macro@crate::Event). A subscriber that takes `&dyn Event`
/// receives all of the app's events.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an event",
    label = "not an event",
    note = "put `#[derive(Event)]` on `{Self}`"
)]
pub trait Event: Any + Send + Sync {
    #[doc(hidden)]
    fn __derived() -> &'static MessageType
    where
        Self: Sized;

    #[doc(hidden)]
    fn __type(&self) -> &'static MessageType;
}

/// `#[derive(Event)]` implements `Event` through this trait, since a trait object has no constants.
#[doc(hidden)]
pub trait Described: Send + Sync + 'static {
    const TYPE: &'static MessageType;
}

#[doc(hidden)]
#[diagnostic::do_not_recommend]
impl<E: Described> Event for E {
    #[inline]
    fn __derived() -> &'static MessageType {
        E::TYPE
    }

    fn __type(&self) -> &'static MessageType {
        E::TYPE
    }
}

/// A marker that keeps a trait's implementation for all commands apart from that for all events.
pub struct AsCommand;
/// The other side of [`AsCommand`].
pub struct AsEvent;

impl dyn Event {
    /// Returns the event's name on the wire if it has one, or else its type's name without the
    /// module.
    pub fn name(&self) -> &'static str {
        self.__type().name()
    }

    /// Returns the concrete event, if it is an `E`.
    pub fn downcast_ref<E: Event>(&self) -> Option<&E> {
        (self as &dyn Any).downcast_ref()
    }

    /// Returns the event as JSON, or `None` if it cannot be serialized.
    pub fn to_json(&self) -> Option<String> {
        self.__type().to_json(self)
    }
}
