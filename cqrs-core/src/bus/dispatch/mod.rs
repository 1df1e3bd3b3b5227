//! Takes a message from its sender through middleware and routing to its handlers, and commits.
//!
//! Callers come in through `request` and `publish`, and workers through `delivery`. Each takes an
//! envelope through a `pipeline`, at whose end a `handler_run` polls each handler. From there, `commit`
//! and `after_commit` run a pipeline for each event that is due, which is the recursion of nested messages.
//!
//! `job` and `group` send commands that somebody follows.
//!
//! A `call` skips the envelope when nothing would read it, and polls its handler itself.

mod after_commit;
mod call;
pub(crate) mod commit;
mod conflict_retry;
pub(crate) mod delivery;
#[cfg(feature = "_sql")]
pub(super) mod external_transaction;
pub(crate) mod group;
mod handler_run;
pub(crate) mod job;
pub(crate) mod lifecycle_events;
mod pipeline;
pub(crate) mod publish;
pub(crate) mod request;
mod subscribers;

pub(crate) use after_commit::AfterCommit;
pub(super) use call::Call;
pub(crate) use handler_run::HandlerRun;
pub(super) use pipeline::Pipeline;
pub(crate) use request::When;

use crate::message::{Failure, Link, Reply};

/// A message's reply, with the causation link that knows its id.
pub(super) type Answer = Result<(Reply, Link), Failure>;
