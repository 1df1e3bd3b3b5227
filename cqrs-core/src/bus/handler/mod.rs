//! Runs one handler: makes its parameters, and calls the user's function in its frame.
//!
//! [`Handler::start`](super::wiring::Handler::start) makes a handler's future, with its types erased.
//! A caller that knows the message's type, and needs nothing around the handler, takes the same
//! future from [`TypedStart`](super::wiring::TypedStart).

pub(super) mod adapter;
mod constructors;
mod context;
#[cfg(feature = "_sql")]
mod inbox;
mod invoke;
pub(super) mod parameters;

pub use context::Context;
#[cfg(feature = "_sql")]
pub use inbox::Inbox;

pub(crate) use invoke::in_own_frame;
