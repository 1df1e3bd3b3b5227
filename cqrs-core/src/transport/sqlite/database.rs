//! The connection to the file, and its schema.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, SqliteConnection};
use tokio::sync::Mutex;

use crate::message::text::printable;
use crate::transport::TransportError;

/// The layout of the tables. A change needs a new number, and a migration from each earlier one.
const FORMAT: i64 = 1;

/// SQLite's primary result codes.
const BUSY: u8 = 5;
const READONLY: u8 = 8;
const IOERR: u8 = 10;
const FULL: u8 = 13;
const CANTOPEN: u8 = 14;
const NOTADB: u8 = 26;

/// One connection, opened on first use and again after any error. SQLite has one writer, so a
/// second connection would only wait in a worse place.
pub(super) struct Database {
    path: PathBuf,
    table: String,
    options: SqliteConnectOptions,
    auto_setup: bool,
    busy_timeout: Duration,
    idle: Mutex<Option<SqliteConnection>>,
}

impl Database {
    pub(super) fn new(
        path: PathBuf,
        table: String,
        create: bool,
        auto_setup: bool,
        busy_timeout: Duration,
    ) -> Self {
        // SQLite takes the timeout as milliseconds in an `i32`.
        let busy_timeout: Duration = busy_timeout.min(Duration::from_millis(i32::MAX as u64));
        let options: SqliteConnectOptions = SqliteConnectOptions::new()
            .filename(&path)
            .create_if_missing(create)
            .journal_mode(SqliteJournalMode::Wal)
            // An accepted message has to survive a power cut, which `NORMAL` does not promise.
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(busy_timeout)
            .disable_statement_logging();
        Self { path, table, options, auto_setup, busy_timeout, idle: Mutex::new(None) }
    }

    /// Gives `work` the sole use of the connection, which is kept for the next only if that ends well.
    pub(super) async fn with<T>(
        &self,
        work: impl AsyncFnOnce(&mut SqliteConnection) -> sqlx::Result<T>,
    ) -> Result<T, TransportError> {
        let mut idle = self.idle.lock().await;
        let mut connection: SqliteConnection = match idle.take() {
            Some(connection) => connection,
            None => self.open(self.auto_setup).await?,
        };
        let answer: T = work(&mut connection).await.map_err(|error| self.explain(&error))?;
        *idle = Some(connection);
        Ok(answer)
    }

    async fn open(&self, set_up: bool) -> Result<SqliteConnection, TransportError> {
        let opened = async {
            let mut connection: SqliteConnection = self.connect().await?;
            let mut format: Option<i64> = self.format(&mut connection).await?;
            if format.is_none() && set_up {
                self.create(&mut connection).await?;
                format = self.format(&mut connection).await?;
            }
            Ok((connection, format))
        };
        let table: &str = &self.table;
        match opened.await.map_err(|error: sqlx::Error| self.explain(&error))? {
            (connection, Some(FORMAT)) => Ok(connection),
            (_, Some(other)) => Err(self.error(&format!(
                "table `{table}` has format {other}, and this program knows format {FORMAT}; \
                 upgrade cqrs-core"
            ))),
            (_, None) => Err(self.error(&format!(
                "table `{table}` has not been set up, and `auto_setup` is off; turn it on for one run"
            ))),
        }
    }

    /// The switch to WAL ignores the busy timeout, and fails when two processes make it at once.
    async fn connect(&self) -> sqlx::Result<SqliteConnection> {
        let started: Instant = Instant::now();
        loop {
            match self.options.connect().await {
                Err(error)
                    if code(&error) == Some(BUSY) && started.elapsed() < self.busy_timeout =>
                {
                    tokio::time::sleep(Duration::from_millis(fastrand::u64(1..20))).await;
                }
                outcome => return outcome,
            }
        }
    }

    async fn format(&self, connection: &mut SqliteConnection) -> sqlx::Result<Option<i64>> {
        let tables: i64 = sqlx::query_scalar(
            "SELECT count(*) FROM sqlite_master \
             WHERE type = 'table' AND name COLLATE NOCASE IN ('cqrs_formats', ?)",
        )
        .bind(&self.table)
        .fetch_one(&mut *connection)
        .await?;
        if tables < 2 {
            return Ok(None);
        }
        sqlx::query_scalar("SELECT max(version) FROM cqrs_formats WHERE name IN (?1, 'cqrs_shared') HAVING max(name = ?1)")
            .bind(&self.table)
            .fetch_optional(connection)
            .await
    }

    async fn create(&self, connection: &mut SqliteConnection) -> sqlx::Result<()> {
        let mut tx = connection.begin_with("BEGIN IMMEDIATE").await?;
        if self.format(&mut tx).await?.is_some() {
            return tx.rollback().await;
        }
        // No `IF NOT EXISTS` on the table: one that has no format is somebody else's.
        let table: &str = &self.table;
        let schema: String = format!(
            r#"CREATE TABLE IF NOT EXISTS cqrs_formats (
                name TEXT PRIMARY KEY COLLATE NOCASE,
                version INTEGER NOT NULL
            );
            CREATE TABLE "{table}" (
                id INTEGER PRIMARY KEY AUTOINCREMENT,
                queue TEXT NOT NULL,
                failed INTEGER NOT NULL DEFAULT 0,
                due_at INTEGER NOT NULL DEFAULT 0,
                lease INTEGER,
                leased_until INTEGER,
                crashes INTEGER NOT NULL DEFAULT 0,
                headers TEXT NOT NULL,
                body BLOB NOT NULL
            );
            CREATE INDEX "{table}_waiting" ON "{table}" (queue, failed, due_at) WHERE lease IS NULL;
            CREATE INDEX "{table}_leased" ON "{table}" (queue, failed, leased_until) WHERE lease IS NOT NULL;
            CREATE TABLE IF NOT EXISTS cqrs_shared (
                name TEXT NOT NULL,
                owner TEXT NOT NULL,
                count INTEGER NOT NULL,
                expires_at INTEGER NOT NULL,
                PRIMARY KEY (name, owner)
            );
            CREATE INDEX IF NOT EXISTS cqrs_shared_expiry ON cqrs_shared (expires_at);
            INSERT OR IGNORE INTO cqrs_formats VALUES ('cqrs_shared', {FORMAT});
            INSERT OR REPLACE INTO cqrs_formats VALUES ('{table}', {FORMAT});"#
        );
        sqlx::raw_sql(AssertSqlSafe(schema)).execute(&mut *tx).await?;
        tx.commit().await
    }

    fn explain(&self, error: &sqlx::Error) -> TransportError {
        let cause: String =
            error.as_database_error().map_or_else(|| error.to_string(), |e| e.message().into());
        let fix: &str = match code(error) {
            Some(BUSY) => "; end the long transaction of another program, or raise `busy_timeout`",
            Some(READONLY) => "; make the file and its folder writable",
            Some(FULL) => "; free some space on the disk",
            Some(IOERR) => "; check the disk, its free space and any quota",
            Some(CANTOPEN) => "; check that its folder exists and is writable",
            Some(NOTADB) => "; point the DSN at another file",
            _ if cause.ends_with("already exists") => "; choose another `table_name`",
            _ => "",
        };
        self.error(&format!("{cause}{fix}"))
    }

    fn error(&self, text: &str) -> TransportError {
        TransportError::new(printable(&format!("{}: {text}", self.path.display())))
    }
}

fn code(error: &sqlx::Error) -> Option<u8> {
    let extended: u32 = error.as_database_error()?.code()?.parse().ok()?;
    Some(extended.to_le_bytes()[0])
}
