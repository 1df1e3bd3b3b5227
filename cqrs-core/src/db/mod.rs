//! The SQL driver layer that the SQL transport, the outbox, the inbox and the event store share.
//!
//! Callers write each statement once, with [`sql`], and run it on a `dyn` [`Connection`] of any
//! driver. A [`Dialect`] holds what differs between SQLite, PostgreSQL and MySQL. A [`Source`] says
//! how to reach a database, and has the process's [`ConnectionPool`] for it. A [`Database`] creates
//! the tables of its [`Schema`], and runs transactions through [`transact!`], with the deadlines of
//! [`deadline`].
//!
//! This module knows nothing about queues. From `transport` it takes only two leaves, which do not
//! depend on it in turn: the error type, and the DSN parser in `transport::config`.

mod chunks;
mod connection;
mod database;
mod deadline;
mod dialect;
mod drivers;
#[cfg(any(feature = "mysql", feature = "postgres"))]
mod dsn;
mod layout;
mod named_rows;
mod per_database;
mod pool;
mod purge;
mod schema;
mod semaphore;
mod server_sql;
mod source;
mod statement;
mod symfony_table;

pub use connection::{Connection, Driver};
pub use source::Source;

pub(crate) use chunks::{batches, chunks, count_fitting};
pub(crate) use connection::{Cells, Visitor};
pub(crate) use database::{Access, Database, is_cut_off, transact};
pub(crate) use deadline::{
    FIRST_RESPONSE_TIMEOUT, PacketLimit, RESPONSE_TIMEOUT, is_timeout, time_to_send, timed_out,
};
pub(crate) use dialect::Dialect;
#[cfg(feature = "mysql")]
pub(crate) use drivers::mysql;
#[cfg(feature = "postgres")]
pub(crate) use drivers::postgres;
#[cfg(feature = "sqlite")]
pub(crate) use drivers::sqlite::{self, default_pool};
pub(crate) use layout::Layout;
pub(crate) use pool::ConnectionPool;
pub(crate) use purge::{purge, purge_where};
pub(crate) use schema::{Schema, has_table};
pub(crate) use semaphore::{FairPermit, FairSemaphore};
pub(crate) use server_sql::{Mark, ServerSql};
pub(crate) use statement::{Row, Statement, Value, joined, millis, records, sql};
