//! The way out of the process: which transports a message goes to, and its packet for each.
//!
//! The packets wait in the unit of work, and [`Commit`](crate::transaction::Commit) writes them.

mod deduplication;
mod encode;
mod intended_readers;
pub(super) mod routing;
mod tracking;

pub(crate) use intended_readers::IntendedReaders;
