//! Runs a workflow's function against its history.
//!
//! The function gets one input at a time, and is then polled until it is idle. Its outputs in that poll form
//! a batch. Where the history has the batch, each output has to match one of it, in any order. At the history's
//! end, the outputs are new entries.

mod calls;
mod execution;
mod function;
mod mismatch;

pub(crate) use self::calls::StepCommand;
pub(super) use self::calls::{Answer, Calls, OpenCall, Site, Value, Wanted};
pub(crate) use self::execution::{Execution, Mode, Start, timer_id};
