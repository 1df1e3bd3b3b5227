//! TODO

pub(crate) mod buses;
pub(crate) mod dispatching;
pub(crate) mod receipt;
#[cfg(feature = "tower")]
pub(crate) mod tower;
pub(crate) mod typed;
