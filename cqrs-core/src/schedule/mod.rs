//! Scheduled messages: functions with `#[scheduled]`, which workers run at given times (ticks).
//!
//! A schedule's [`rules`] give its ticks. All workers share its [`progress`], in which one of them
//! claims each tick under a lease. That worker's [`runner`] calls the function and dispatches the
//! message that it returns. [`retry`] decides what follows a failure.

mod progress;
mod retry;
pub(crate) mod rules;
mod runner;
mod status;
mod tick;
mod unit;
pub(crate) mod yields;

use std::sync::Arc;

pub use status::ScheduleStatus;
pub use tick::Tick;

pub(crate) use runner::Runner;

use crate::bus::Handler;
use crate::message::MessageType;
use crate::registry::spec::{Missed, Rule};
use crate::transport::SharedState;

/// A function with `#[scheduled]`. All times in this module are milliseconds since 1970, by the
/// app's clock.
pub(crate) struct Schedule {
    pub(crate) function: Arc<Handler>,
    /// The type of the message that the function returns.
    pub(crate) sends: &'static MessageType,
    pub(crate) rule: Rule,
    /// Differs between any two rules that may tick at different times.
    pub(crate) rule_id: &'static str,
    pub(crate) missed: Missed,
    /// Where the schedule's progress is stored.
    pub(crate) shared_state: SharedState,
}

impl Schedule {
    pub(crate) fn name(&self) -> &str {
        &self.function.name
    }
}
