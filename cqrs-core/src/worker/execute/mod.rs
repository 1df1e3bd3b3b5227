//! Runs the handlers of a claimed message, and decides what becomes of the message.
//!
//! [`attempt`] is the entry point, and [`decode`] opens the packet. [`slots`], [`permits`] and
//! [`batches`] decide when a handler may start, and [`batch_unit`] runs a batch.
//!
//! After an [`error`], [`failure`] asks the [`retry`] strategy, and either schedules a retry
//! or passes the message to its [`failure_handler`] and [`dead_letter`]. [`job`] keeps a message from
//! running that has been cancelled or replaced, and ends its record. [`poison`] deals with messages that crash the process,
//! and [`interruption`] with failures that are not the message's fault. A workflow's wake-up goes to [`workflow`].

pub(super) mod attempt;
mod batch_unit;
pub(super) mod batches;
mod dead_letter;
pub(crate) mod decode;
mod error;
mod failure;
mod failure_handler;
pub(super) mod interruption;
mod job;
mod permits;
pub(super) mod poison;
pub(super) mod retry;
pub(super) mod slots;
pub(super) mod workflow;
