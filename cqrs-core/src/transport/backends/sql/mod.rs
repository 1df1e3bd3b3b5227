//! The SQL back end, which keeps queues in a table on SQLite, PostgreSQL or MySQL.
//!
//! [`SqlQueue`] implements the transport, and runs each call in a transaction. The statements are
//! methods of [`QueueRows`], spread over `insert`, `claim`, `settle`, `groups`, `ranks`, `limits`, `browse` and `inspect`; the
//! outbox uses them too. `topic` adds a log to it. `symfony` is a separate implementation for Symfony Messenger's table.
//! Connections and dialects are in [`crate::db`].

mod browse;
mod claim;
mod cursor;
mod groups;
mod insert;
mod inspect;
pub(crate) mod keys;
mod limits;
mod open;
mod queue;
mod ranks;
pub(crate) mod row_state;
mod rows;
mod settle;
mod shared_state;
mod symfony;
mod topic;
mod withdraw;

pub(crate) use open::open;
pub(crate) use queue::SqlQueue;
pub(crate) use rows::{QueueRows, decode_packet, encode_headers, new_lease_token};
pub(crate) use shared_state::SqlStateStore;
