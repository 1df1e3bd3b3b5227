//! TODO

pub(crate) mod local_file;
pub(crate) mod store;
