//! The operations that the console and the dashboard share.

pub(crate) mod backlog;
pub(crate) mod failure_store;
pub(crate) mod filter;
pub(crate) mod replay;
pub(crate) mod view;
