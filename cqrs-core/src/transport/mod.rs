//! Queues of headers and bytes. Nothing here knows about handlers.

mod board;
mod contract;
mod dsn;
mod io;
mod memory;
mod open;
mod options;
mod queue;
mod retry;
#[cfg(feature = "sqlite")]
mod sqlite;
pub(crate) mod units;

pub use options::TransportOptions;

pub(crate) use board::{Allowance, Board, Key, Rate};
pub(crate) use contract::{
    Claim, Counts, Delivery, Lease, Outgoing, Position, Shelf, Transport, TransportError, Verdict,
};
pub(crate) use memory::Memory;
pub(crate) use open::{Endpoint, open, open_in_memory};
pub(crate) use options::Settings;
pub(crate) use queue::Queue;
pub(crate) use retry::{Backoff, Overrides};
