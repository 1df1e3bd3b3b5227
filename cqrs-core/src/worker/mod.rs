//! Takes messages from transports, handles them, and settles each.

mod attempt;
mod batches;
mod dispatcher;
pub(crate) mod events;
mod failure;
mod herald;
mod keeper;
mod lane;
mod options;
mod outage;
pub(crate) mod replay;
mod report;
mod retry;
mod signals;
mod slots;
pub(crate) mod stop;
pub(crate) mod store;
mod supervisor;
mod throttle;
mod turns;

pub use options::Worker;
pub use report::{StopReason, WorkerReport};
pub use retry::{FailedAttempt, RetryStrategy};
pub use signals::Signal;

pub(crate) use retry::Strategies;

/// The `tracing` target of the worker's records.
const LOG: &str = "cqrs::worker";
