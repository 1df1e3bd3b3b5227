//! Queues of headers and bytes. Nothing here knows about handlers.

mod contract;
mod dsn;
mod io;
mod memory;
mod open;
mod options;
mod queue;
#[cfg(feature = "sqlite")]
mod sqlite;
pub(crate) mod units;

pub use options::TransportOptions;

pub(crate) use contract::{Claim, Delivery, Lease, Outgoing, Transport, TransportError, Verdict};
pub(crate) use open::{Endpoint, open};
pub(crate) use options::Settings;
pub(crate) use queue::Queue;
