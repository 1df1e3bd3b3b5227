//! TODO

pub(crate) mod builder;
pub(crate) mod endpoint;
pub(crate) mod factory;
pub(crate) mod handle;
pub(crate) mod io;
pub(crate) mod queue;
pub(crate) mod selection;
