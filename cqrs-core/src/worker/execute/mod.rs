//! Runs the handlers of a claimed message, and decides what becomes of the message.
//!
//! [`attempt`] is the entry point. [`slots`], [`permits`] and [`batches`] decide when a handler may
//! start. After an [`error`], [`failure`] asks the [`retry`] strategy, and either schedules a retry
//! or passes the message to [`dead_letter`]. [`poison`] deals with messages that crash the process.

pub(super) mod attempt;
pub(super) mod batches;
mod dead_letter;
mod error;
mod failure;
mod permits;
pub(super) mod poison;
pub(super) mod retry;
pub(super) mod slots;
