//! Opens connections to PostgreSQL and MySQL, the databases that have a server.

use std::sync::Arc;
use std::time::Duration;

use sqlx::pool::PoolOptions;
use sqlx::{ConnectOptions, Pool};

use crate::db::per_database::PerDatabase;
use crate::db::statement::key_of;
use crate::db::{ConnectionPool, Driver, FIRST_RESPONSE_TIMEOUT, timed_out};
use crate::deadline::within;
use crate::transport::config::timeouts::CONNECT_TIMEOUT;

/// The SQLSTATE class of a failed login.
const INVALID_AUTHORIZATION_CLASS: &str = "28";

pub(crate) type Options<DB> = <<DB as sqlx::Database>::Connection as sqlx::Connection>::Options;

/// Opens connections that belong to no pool.
pub(crate) enum Opener<DB: Driver> {
    /// From a DSN's options, with the timeout for connecting.
    FromOptions(Options<DB>, Duration),
    /// With the pool's present options and its `after_connect`, which may choose a schema.
    FromPool(Pool<DB>),
}

impl<DB: Driver> Opener<DB> {
    pub(crate) fn options(&self) -> Options<DB> {
        match self {
            Self::FromOptions(options, _) => options.clone(),
            Self::FromPool(pool) => (*pool.connect_options()).clone(),
        }
    }

    /// See [`Source::login`](crate::db::Source). A pool's `after_connect` cannot be compared.
    pub(crate) fn login(&self) -> u64 {
        match self {
            Self::FromOptions(options, _) => key_of(&format!("{options:?}")),
            Self::FromPool(_) => fastrand::u64(..),
        }
    }

    fn timeout(&self) -> Duration {
        if let Self::FromOptions(_, timeout) = self { *timeout } else { CONNECT_TIMEOUT }
    }

    /// A pool of one connection that runs nothing in the background.
    pub(crate) fn pool(&self) -> Pool<DB> {
        let options = match self {
            Self::FromOptions(..) => PoolOptions::new(),
            Self::FromPool(pool) => pool.options().clone(),
        };
        let single =
            options.max_connections(1).min_connections(0).idle_timeout(None).max_lifetime(None);
        single
            .acquire_timeout(self.timeout())
            .connect_lazy_with(self.options().disable_statement_logging())
    }

    pub(crate) async fn connect(self: Arc<Self>) -> sqlx::Result<DB::Connection> {
        // Connects directly first. A pool would retry a refusal until its timeout, and then report
        // only the timeout.
        let options = self.options().disable_statement_logging();
        let late = || timed_out(format!("no connection within {:?}", self.timeout()));
        let plain = crate::deadline::answer_by(
            tokio::time::Instant::now() + self.timeout(),
            std::pin::pin!(options.connect()),
        )
        .await
        .ok_or_else(late)??;
        if let Self::FromOptions(..) = *self {
            return Ok(plain);
        }
        let _ = within(FIRST_RESPONSE_TIMEOUT, sqlx::Connection::close(plain)).await;
        match self.pool().acquire().await {
            Err(sqlx::Error::PoolTimedOut) => Err(late()),
            acquired => Ok(acquired?.detach()),
        }
    }
}

/// The process's pool for the database that `label` names.
pub(crate) fn pool_of(label: &str) -> Arc<ConnectionPool> {
    static POOLS: PerDatabase<ConnectionPool> = PerDatabase::new();
    POOLS.get(label, ConnectionPool::new)
}

/// Advice on the errors that are the same on every server.
pub(crate) fn advice(error: &sqlx::Error) -> Option<&'static str> {
    match error {
        sqlx::Error::Io(error) if error.kind() == std::io::ErrorKind::InvalidData => {
            Some("check the TLS options of the DSN")
        }
        sqlx::Error::Io(_) => Some("check that the server runs, and the DSN's host and port"),
        sqlx::Error::Tls(_) => Some("check the TLS options of the DSN"),
        _ if crate::db::dialect::code(error)?.starts_with(INVALID_AUTHORIZATION_CLASS) => {
            Some("check the user and the password")
        }
        _ => None,
    }
}
