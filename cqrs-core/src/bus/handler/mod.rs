//! TODO

pub(crate) mod adapter;
pub(crate) mod batch;
pub(crate) mod constructors;
pub(crate) mod context;
