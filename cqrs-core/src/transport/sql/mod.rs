//! The back ends on SQL databases. A [`Dialect`] holds what differs between them.

mod connection;
mod database;

mod board;
mod browse;
mod claim;
mod dialect;
#[cfg(any(feature = "mysql", feature = "postgres"))]
mod dsn;
mod gate;
mod insert;
mod layout;
mod lines;
#[cfg(feature = "mysql")]
mod mysql;
mod open;
#[cfg(feature = "postgres")]
mod postgres;
mod rows;
mod schema;
#[cfg(any(feature = "mysql", feature = "postgres"))]
mod server;
mod settle;
#[cfg(feature = "sqlite")]
mod sqlite;
mod statement;
mod symfony;
mod table;
mod trail;

pub use connection::{Connection, Driver};
pub use database::Source;

pub(crate) use board::{SharedTable, is_key_taken, purge, take_key};
pub(crate) use connection::Cells;
pub(crate) use database::{Database, Work, is_cut_off, transact};
pub(crate) use dialect::Dialect;
pub(crate) use gate::{Gate, Turn};
pub(crate) use insert::chunks;
pub(crate) use layout::Layout;
pub(super) use open::open;
pub(crate) use rows::{Rows, json, packet, token};
pub(crate) use schema::Schema;
#[cfg(feature = "sqlite")]
pub(crate) use sqlite::{board_in_file, default_pool};
pub(crate) use statement::{Row, Statement, sql};
pub(crate) use table::Table;
