//! Takes messages from transports, handles them, and settles each.

pub(crate) mod default_transports;
mod dispatcher;
pub(crate) mod events;
pub(crate) mod execute;
pub(crate) mod fetch;
pub(crate) mod monitoring;
mod options;
mod report;
pub(crate) mod shutdown;
mod supervisor;

pub use execute::retry::{FailedAttempt, RetryStrategy};
pub use options::Worker;
pub use report::{StopReason, WorkerReport};
pub use shutdown::signals::Signal;

pub(crate) use execute::retry::RetryStrategies;

/// The `tracing` target of the worker's records.
const LOG: &str = "cqrs::worker";
