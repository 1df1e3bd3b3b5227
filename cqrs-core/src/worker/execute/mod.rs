//! Runs the handlers of a claimed message, and decides its outcome.

pub(crate) mod attempt;
pub(crate) mod batches;
pub(crate) mod failure;
pub(crate) mod permits;
pub(crate) mod retry;
pub(crate) mod slots;
