//! Takes messages from transports, handles them, and settles each.

mod attempt;
mod keeper;
mod lane;
mod options;
mod outage;
mod report;
mod retry;
mod supervisor;

pub use options::Worker;
pub use report::{StopReason, WorkerReport};

/// The `tracing` target of the worker's records.
const LOG: &str = "cqrs::worker";
