//! Who does which work, and how much of it.

pub mod dispatch;
pub mod footprint;
pub mod jobs;
pub mod queues;
pub mod topics;
pub mod workflows;
