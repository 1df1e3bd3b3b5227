//! The SQL transport.

mod browse;
mod claim;
mod cursor;
mod groups;
mod insert;
mod open;
mod queue;
pub(crate) mod row_state;
mod rows;
mod settle;
mod shared_state;
mod symfony;

pub(crate) use open::open;
pub(crate) use queue::SqlQueue;
pub(crate) use rows::{QueueRows, decode_packet, encode_headers, new_lease_token};
pub(crate) use shared_state::{SqlStateStore, is_key_taken, take_key};
