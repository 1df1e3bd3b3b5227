//! The contract between the toolkit and a back end: queues of headers and bytes.
//!
//! Programs that only use the built-in transports need nothing from here. With the feature
//! `conformance`, the module of that name checks an implementation.

mod board;
#[cfg(feature = "conformance")]
pub mod conformance;
mod contract;
mod dsn;
pub(crate) mod io;
mod memory;
mod open;
mod options;
mod queue;
mod retry;
#[cfg(feature = "_sql")]
pub(crate) mod sql;
pub(crate) mod units;

pub use contract::{
    Claim, Counts, Delivery, Lease, Outgoing, Position, Shelf, Transport, TransportError, Verdict,
};
pub use options::TransportOptions;

pub use crate::codec::{Headers, Packet};

pub(crate) use board::{Allowance, Board, Key, Rate, SharedState};
pub(crate) use memory::Memory;
pub(crate) use open::{Endpoint, Pools, Recipe};
pub(crate) use options::Settings;
pub(crate) use queue::Queue;
pub(crate) use retry::{Backoff, Overrides};
