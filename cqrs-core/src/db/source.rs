//! Where a database is, and how to open connections to it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;

use super::{Connection, ConnectionPool, Dialect, FairPermit, FairSemaphore};
use crate::message::text::printable;

pub(crate) type Connect =
    dyn Fn() -> BoxFuture<'static, sqlx::Result<Box<dyn Connection>>> + Send + Sync;

/// Yields whenever a wanted notification has come on this channel, or may have been missed.
type Listen = dyn Fn(String, PayloadFilter) -> BoxStream<'static, ()> + Send + Sync;

/// Whether a notification with this payload is wanted.
pub(crate) type PayloadFilter = Box<dyn Fn(&str) -> bool + Send + Sync>;

/// On SQLite, gives the database in the file whose name has this suffix. It has a write lock of its own,
/// and a power cut may undo its last commits.
type Beside = dyn Fn(&str) -> Source + Send + Sync;

/// Where a database is, and how to reach it.
#[derive(Clone)]
pub struct Source {
    pub(crate) dialect: &'static Dialect,
    /// Equal for two sources whose statements would meet the same tables. It holds no password.
    pub(crate) identity: String,
    /// Names the database in errors.
    pub(crate) label: String,
    pub(crate) connect: Arc<Connect>,
    pub(crate) pool: Arc<ConnectionPool>,
    /// Equal for two sources whose connections are alike, so that one can use the other's.
    pub(super) login: u64,
    /// Connects without changing the database's settings, where `connect` has to wait for a lock to
    /// do that.
    pub(crate) connect_to_read: Option<Arc<Connect>>,
    pub(crate) listen: Option<Arc<Listen>>,
    pub(crate) beside: Option<Arc<Beside>>,
    /// The setting that the app's pool lacks, if its options show that its commits do not wait for
    /// the disk.
    pub(crate) missing_sync: Option<&'static str>,
    /// For a database with one writer: the lock that each writer in this process takes first, and
    /// the timeout for it.
    pub(crate) write_lock: Option<(Arc<FairSemaphore>, Duration)>,
}

impl Source {
    /// The text for an error: the database, the cause, and advice if there is any.
    pub(crate) fn explain(&self, error: &sqlx::Error) -> String {
        let cause = error
            .as_database_error()
            .map_or_else(|| error.to_string(), |error| error.message().to_owned());
        let advice =
            (self.dialect.advice)(error).map(|advice| format!("; {advice}")).unwrap_or_default();
        printable(&format!("{}: {cause}{advice}", self.label))
    }

    /// Opens a connection without waiting for any open transaction.
    pub(crate) async fn connect_to_read(&self) -> sqlx::Result<Box<dyn Connection>> {
        self.connect_to_read.as_ref().unwrap_or(&self.connect)().await
    }

    /// Waits for this process's write lock. Returns `None` at once if the database allows
    /// concurrent writers.
    pub(crate) async fn acquire_write_lock(&self) -> sqlx::Result<Option<FairPermit>> {
        let Some((semaphore, timeout)) = &self.write_lock else { return Ok(None) };
        let stuck = || {
            io::Error::new(
                io::ErrorKind::TimedOut,
                format!("a unit of work has held the write lock for more than {timeout:?}"),
            )
        };
        Ok(Some(semaphore.acquire(*timeout).await.ok_or_else(stuck)?))
    }
}
