//! Takes messages from transports, handles them, and settles each.

mod attempt;
pub(crate) mod backlog;
mod batches;
pub(crate) mod defaults;
mod dispatcher;
pub(crate) mod events;
mod failure;
#[cfg(feature = "metrics")]
mod gauges;
mod herald;
mod keeper;
mod lane;
mod meter;
#[cfg(feature = "prometheus")]
mod monitor;
mod options;
mod outage;
#[cfg(feature = "dashboard")]
pub(crate) mod presence;
mod pulse;
pub(crate) mod replay;
mod report;
mod retry;
pub(crate) mod selection;
pub(crate) mod shown;
mod signals;
mod skips;
mod slots;
pub(crate) mod stop;
pub(crate) mod store;
mod supervisor;
mod throttle;
mod turns;
mod watchers;

pub use options::Worker;
pub use report::{StopReason, WorkerReport};
pub use retry::{FailedAttempt, RetryStrategy};
pub use signals::Signal;

pub(crate) use retry::Strategies;

/// The `tracing` target of the worker's records.
const LOG: &str = "cqrs::worker";
