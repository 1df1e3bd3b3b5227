//! The ways in which a worker is told to stop.

pub(crate) mod signals;
pub(crate) mod stop_workers;
