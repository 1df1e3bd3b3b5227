//! TODO

pub(crate) mod deduplication;
pub(crate) mod intended_readers;
pub(crate) mod ordering;
pub(crate) mod routing;
pub(crate) mod send;
