//! The SQL transport.

mod browse;
mod claim;
mod cursor;
mod groups;
mod insert;
mod open;
mod queue;
mod rows;
mod settle;
mod shared_state;
mod symfony;

pub(crate) use open::open;
pub(crate) use queue::Table;
pub(crate) use rows::{Rows, json, packet, token};
pub(crate) use shared_state::{SharedTable, is_key_taken, take_key};
