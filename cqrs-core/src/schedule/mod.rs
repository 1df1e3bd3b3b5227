//! Messages that workers send by the clock.

mod progress;
pub(crate) mod rules;
mod runner;
mod status;
mod tick;
pub(crate) mod yields;

use std::sync::Arc;

pub use status::ScheduleStatus;
pub use tick::Tick;

pub(crate) use runner::Runner;

use crate::bus::Handler;
use crate::message::MessageType;
use crate::registry::spec::{Missed, Rule};
use crate::transport::SharedState;

/// A function with `#[scheduled]`. All its times are milliseconds since 1970, by the app's clock.
pub(crate) struct Schedule {
    pub(crate) function: Arc<Handler>,
    pub(crate) sends: &'static MessageType,
    pub(crate) rule: Rule,
    /// Differs between any two rules that may tick at different times.
    pub(crate) rule_id: &'static str,
    pub(crate) missed: Missed,
    pub(crate) shared_state: SharedState,
}

impl Schedule {
    pub(crate) fn name(&self) -> &str {
        &self.function.name
    }
}
