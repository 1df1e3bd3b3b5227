//! Transports as a running app uses them.
//!
//! [`builder`] turns a DSN into an [`Endpoint`](endpoint::Endpoint). The endpoint's
//! [`Queue`](queue::Queue) wraps the back end: it batches concurrent sends, and runs each call on
//! the [`io`] thread.

pub(crate) mod batcher;
pub(crate) mod builder;
pub(crate) mod endpoint;
pub(crate) mod factory;
pub(crate) mod handle;
pub(crate) mod io;
pub(crate) mod queue;
pub(crate) mod selection;
