//! Takes a message from its sender through middleware and routing to its handlers, and commits.
//!
//! Callers come in through `call`, `request` and `publish`, and workers through `delivery`. A message
//! gets an envelope only if [`Entry::needs_envelope`](super::Entry::needs_envelope) says that something
//! will read it. With or without one, its handlers end in `conclude`. From there, `commit` and
//! `after_commit` run a `pipeline` for each event that is due, which is the recursion of nested messages.

mod after_commit;
pub(crate) mod by_name;
mod call;
pub(crate) mod commit;
mod conclude;
mod conflict_retry;
pub(crate) mod delivery;
#[cfg(feature = "_sql")]
pub(super) mod external_transaction;
pub(crate) mod lifecycle_events;
mod pipeline;
pub(super) mod publish;
pub(super) mod request;
mod subscribers;

use std::sync::Arc;

pub(crate) use after_commit::AfterCommit;
pub(super) use call::{Call, UnresolvedCall};
pub(crate) use conclude::run_handler;
pub(super) use pipeline::Pipeline;
pub(crate) use request::When;

use super::wiring::Reply;
use crate::message::{CausationChain, Failure};

/// A message's reply, with the causation link that knows its id.
pub(super) type Answer = Result<(Reply, Arc<CausationChain>), Failure>;
