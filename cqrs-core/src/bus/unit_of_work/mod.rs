//! TODO

pub(crate) mod event_owner;
pub(crate) mod frame;
pub(crate) mod origin;
pub(crate) mod scope;
