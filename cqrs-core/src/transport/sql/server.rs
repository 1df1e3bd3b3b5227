//! What the databases with a server share: their DSNs, and how they connect.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use sqlx::pool::PoolOptions;
use sqlx::{ConnectOptions, Pool};

use super::Driver;
use crate::message::text::printable;
use crate::transport::dsn::Dsn;
use crate::transport::reader::Reader;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) type Options<DB> = <<DB as sqlx::Database>::Connection as sqlx::Connection>::Options;

/// Reads the connection's part of a DSN. `known` are the driver's own options, each with its spellings.
pub(super) fn parse<O: FromStr<Err = sqlx::Error>>(
    scheme: &str,
    dsn: &Dsn,
    options: &mut Reader,
    known: &[&[&'static str]],
) -> Result<O, String> {
    // A `/` or `#` in a password would make the rest of it a database's name, which errors repeat.
    const IN_CREDENTIALS: &AsciiSet = &NON_ALPHANUMERIC.remove(b'%').remove(b':');
    let location: String = match dsn.raw_location().rsplit_once('@') {
        Some((credentials, host)) => {
            format!("{}@{host}", utf8_percent_encode(credentials, IN_CREDENTIALS))
        }
        None => dsn.raw_location().to_owned(),
    };
    options.ignore(&["serverVersion"]);
    let pairs = known
        .iter()
        .filter_map(|names| Some((names[0], options.take(names, |value| Ok(value.to_owned()))?)));
    let query: Vec<String> = pairs
        .map(|(name, value)| format!("{name}={}", utf8_percent_encode(&value, NON_ALPHANUMERIC)))
        .collect();
    format!("{scheme}://{location}?{}", query.join("&")).parse().map_err(|error: sqlx::Error| {
        let cause: String = std::error::Error::source(&error).map_or_else(|| error.to_string(), ToString::to_string);
        format!("its DSN cannot be read: {}; write it like `{scheme}://user:password@host:port/database`", printable(&cause))
    })
}

/// Opens connections that belong to no pool.
pub(super) enum Opener<DB: Driver> {
    Plain(Options<DB>),
    /// With the pool's present options and its `after_connect`, which may choose a schema.
    Like(Pool<DB>),
}

impl<DB: Driver> Opener<DB> {
    pub(super) fn options(&self) -> Options<DB> {
        match self {
            Self::Plain(options) => options.clone(),
            Self::Like(pool) => (*pool.connect_options()).clone(),
        }
    }

    /// A pool of one that runs nothing in the background.
    pub(super) fn pool(&self) -> Pool<DB> {
        let options: PoolOptions<DB> = match self {
            Self::Plain(_) => PoolOptions::new(),
            Self::Like(pool) => pool.options().clone(),
        };
        let single: PoolOptions<DB> =
            options.max_connections(1).min_connections(0).idle_timeout(None).max_lifetime(None);
        single
            .acquire_timeout(CONNECT_TIMEOUT)
            .connect_lazy_with(self.options().disable_statement_logging())
    }

    pub(super) async fn connect(self: Arc<Self>) -> sqlx::Result<DB::Connection> {
        // A pool would wait out a refusal, and then report only that it had waited.
        let options: Options<DB> = self.options().disable_statement_logging();
        let timed_out = |_| {
            std::io::Error::new(
                std::io::ErrorKind::TimedOut,
                format!("no connection within {CONNECT_TIMEOUT:?}"),
            )
        };
        let plain: DB::Connection =
            tokio::time::timeout(CONNECT_TIMEOUT, options.connect()).await.map_err(timed_out)??;
        if let Self::Plain(_) = *self {
            return Ok(plain);
        }
        let _ = sqlx::Connection::close(plain).await;
        Ok(self.pool().acquire().await?.detach())
    }
}

/// Advice on the errors that are the same on every server.
pub(super) fn advice(error: &sqlx::Error) -> Option<&'static str> {
    match error {
        sqlx::Error::Io(error) if error.kind() == std::io::ErrorKind::InvalidData => {
            Some("check the TLS options of the DSN")
        }
        sqlx::Error::Io(_) => Some("check that the server runs, and the DSN's host and port"),
        sqlx::Error::Tls(_) => Some("check the TLS options of the DSN"),
        _ if super::dialect::code(error)?.starts_with("28") => {
            Some("check the user and the password")
        }
        _ => None,
    }
}
