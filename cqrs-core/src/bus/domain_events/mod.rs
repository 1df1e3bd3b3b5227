//! TODO

pub(crate) mod events;
pub(crate) mod recorded;
pub(crate) mod sources;
