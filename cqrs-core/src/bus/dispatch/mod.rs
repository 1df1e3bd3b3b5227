//! Takes a message from its sender through middleware and routing to its handlers, and commits.
//!
//! `request` and `publish` are the ways in for callers, and `delivery` for workers. A message gets an
//! envelope and a `pipeline` if [`needs_envelope`] says that something will read it. With or without
//! those, its handlers start in [`Handler::start`](super::wiring::Handler::start) and end in `conclude`.
//! From there, `commit` and `after_commit` run a pipeline for each event that is due, which is the
//! recursion of nested messages.

mod after_commit;
pub(crate) mod batch;
pub(crate) mod by_name;
mod call;
mod commit;
mod conclude;
mod conflict_retry;
pub(crate) mod delivery;
mod detached;
#[cfg(feature = "_sql")]
pub(super) mod external_transaction;
pub(crate) mod lifecycle_events;
mod pipeline;
pub(super) mod publish;
pub(super) mod request;
pub(super) mod sourcing;
mod subscribers;
pub(crate) mod tick;

use std::pin::Pin;
use std::sync::Arc;

pub(crate) use after_commit::AfterCommit;
pub(super) use call::{Call, UnresolvedCall};
pub(super) use commit::flush;
pub(crate) use request::When;

use super::outbound::routing;
use super::wiring::{Entry, Reply};
use crate::message::{CausationChain, Failure, Stamps};
use crate::telemetry::spans;

/// A message's reply, with the causation link that knows its id.
pub(super) type Answer = Result<(Reply, Arc<CausationChain>), Failure>;

/// Whether anything will read the message's envelope: middleware, routing, a span or the profiler.
#[inline(always)]
fn needs_envelope(entry: &Entry, stamps: &Stamps) -> bool {
    entry.needs_envelope || routing::has_routing_stamp(stamps) || spans::are_on()
}

/// Boxes a large or rarely used future. Unlike `Box::pin`, it leaves no copy in the caller's stack
/// frame, of which there is one for each nested dispatch.
fn boxed<F: Future>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::into_pin(Box::write(Box::new_uninit(), make()))
}
