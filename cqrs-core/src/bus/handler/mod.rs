//! Runs one handler: makes its parameters, and calls the user's function in its frame.
//!
//! Whoever sends the message, [`Handler::start`](super::wiring::Handler::start) is the only way in.

pub(super) mod adapter;
mod batch;
mod constructors;
mod context;
mod invoke;
pub(super) mod parameters;

pub use batch::Batch;
pub use context::Context;

pub(crate) use batch::BatchInput;
pub(super) use invoke::resume;
