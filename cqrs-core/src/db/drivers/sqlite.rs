//! The SQLite driver, for a file that the processes of one machine share.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, Sqlite, SqliteConnection, SqlitePool};

use crate::db::connection::driver;
use crate::db::statement::{joined, no_arrays};
use crate::db::{Connection, ConnectionPool, Dialect, FairSemaphore, Source, dialect};
use crate::transport::config::dsn::Dsn;
use crate::transport::config::reader::OptionReader;
use crate::transport::config::units;

const BUSY_TIMEOUT: Duration = Duration::from_secs(30);

/// Holds a whole claim, so that SQLite's thread never waits for the task that reads the rows.
const ROW_BUFFER_SIZE: usize = 2048;

/// The range of the random wait before another try to connect to a busy file.
const CONNECT_RETRY_MILLIS: std::ops::Range<u64> = 1..20;

// SQLite's primary result codes.
const BUSY: u8 = 5;
const READONLY: u8 = 8;
const IOERR: u8 = 10;
const FULL: u8 = 13;
const CANTOPEN: u8 = 14;
const TOOBIG: u8 = 18;
const NOTADB: u8 = 26;

const DIALECT: &Dialect = &Dialect {
    quote: '"',
    words: &[
        ("now", "CAST(round(unixepoch('subsec') * 1000) AS INTEGER)"),
        ("lock", ""),
        ("skip", ""),
        ("latest", ""),
        ("by_id", ""),
        ("by_due", ""),
        ("plus", "+"),
        ("insert", "INSERT"),
        ("if_new", " ON CONFLICT DO NOTHING"),
        ("or_lock", " ON CONFLICT DO NOTHING"),
        ("among", "IN (SELECT * FROM "),
        ("each", "json_each(?)"),
        ("int", "INTEGER"),
        ("serial", "INTEGER PRIMARY KEY AUTOINCREMENT"),
        ("name", "TEXT"),
        ("text", "TEXT"),
        ("time", "TEXT"),
        ("bytes", "BLOB"),
        ("engine", ""),
        ("spare", ""),
    ],
    numbers_parameters: false,
    in_list: Some("IN (SELECT value FROM json_each(?))"),
    has_arrays: false,
    chains_writes: false,
    keeps_dead_rows: false,
    keeps_plans: false,
    is_mysql: false,
    has_one_writer: true,
    aborts_on_error: false,
    // Writers take the lock up front. A transaction that upgraded from a read could fail without
    // waiting.
    begin: "BEGIN IMMEDIATE",
    relax_commit: "",
    // The savepoint lets a long unit of work that rolls back still extend the leases whose renewal
    // it has held up.
    begin_unit: "BEGIN IMMEDIATE; SAVEPOINT cqrs_0",
    keeps_snapshot: None,
    skips_sync: Some("SELECT 1 FROM pragma_synchronous WHERE synchronous < 2"),
    table_id: None,
    schema_lock: ("SELECT 1", None),
    columns: "SELECT name FROM pragma_table_info(? || ?)",
    server: None,
    is_unavailable: |error| matches!(code(error), Some(READONLY | IOERR | FULL | CANTOPEN)),
    is_lock_timeout: |_| false,
    is_conflict: |error| code(error) == Some(BUSY),
    is_bad_value: |error| {
        code(error) == Some(TOOBIG)
            || error.as_database_error().is_some_and(|error| error.is_check_violation())
    },
    advice: |error| match code(error)? {
        BUSY => Some("end the long transaction of another program, or raise `busy_timeout`"),
        READONLY => Some("make the file and its folder writable"),
        FULL => Some("free some space on the disk"),
        IOERR => Some("check the disk, its free space and any quota"),
        CANTOPEN => Some("check that its folder exists and is writable"),
        NOTADB => Some("point the DSN at another file"),
        _ => None,
    },
};

driver!(
    Sqlite,
    SqliteConnection,
    sqlx::sqlite::SqliteRow,
    DIALECT,
    |list: Vec<i64>| format!("[{}]", joined(&list)),
    no_arrays,
    |pool: &SqlitePool| {
        let options = (*pool.connect_options()).clone();
        let missing_sync = missing_sync(&options, cfg!(target_vendor = "apple"));
        Source { missing_sync, ..source(options, BUSY_TIMEOUT) }
    }
);

/// Makes each commit survive a power cut. `NORMAL` does not promise that, nor does a plain `fsync`
/// on macOS.
fn durable(options: SqliteConnectOptions) -> SqliteConnectOptions {
    options.synchronous(SqliteSynchronous::Full).pragma("fullfsync", "ON")
}

/// The setting of [`durable`] that `options` lack. sqlx shows its pragmas only through `Debug`.
fn missing_sync(options: &SqliteConnectOptions, needs_fullfsync: bool) -> Option<&'static str> {
    let shown = format!("{options:?}").to_ascii_lowercase();
    let is_set = |name: &str, values: &[&str]| {
        values.iter().any(|value| shown.contains(&format!("\"{name}\": some(\"{value}\")")))
    };
    if is_set("synchronous", &["off", "normal", "0", "1"]) {
        Some("`.synchronous(SqliteSynchronous::Full)`")
    } else if needs_fullfsync && !is_set("fullfsync", &["on", "true", "yes", "1"]) {
        Some("`.pragma(\"fullfsync\", \"ON\")`")
    } else {
        None
    }
}

/// The primary result code, which is the low byte of the extended code.
fn code(error: &sqlx::Error) -> Option<u8> {
    Some(dialect::code(error)?.parse::<u32>().ok()?.to_le_bytes()[0])
}

pub(crate) fn from_dsn(dsn: &Dsn, options: &mut OptionReader) -> Result<Source, String> {
    let busy_timeout = options
        .take(&["busy_timeout"], |text| units::duration(text, units::MILLISECONDS))
        .unwrap_or(BUSY_TIMEOUT);
    let create = options.take(&["mode"], creates_file).unwrap_or(true);
    let location = dsn.location()?;
    if matches!(location.as_str(), "" | ":memory:") {
        return Err("`sqlite://` needs a file, as in `sqlite://queue.db`; for a queue without one, use `in-memory://`".to_owned());
    }
    // A cache that connections share would only make them wait for each other.
    options.ignore(&["cache"]);
    options.take(&["immutable"], |text| match units::switch(text)? {
        true => Err("a queue has to write its file; remove it".to_owned()),
        false => Ok(()),
    });
    let mut file = SqliteConnectOptions::new()
        .filename(real_path(location.as_ref()))
        .create_if_missing(create);
    if let Some(vfs) = options.text(&["vfs"]) {
        file = file.vfs(vfs);
    }
    Ok(source(file, busy_timeout))
}

fn creates_file(mode: &str) -> Result<bool, String> {
    match mode {
        "rwc" => Ok(true),
        "rw" => Ok(false),
        _ => Err("a queue needs `rwc`, or `rw` for a file that must exist already".to_owned()),
    }
}

/// The pool for an app that is given no database. Creating it needs no runtime.
pub(crate) fn default_pool(file: &str) -> SqlitePool {
    let options =
        SqliteConnectOptions::new().filename(real_path(file.as_ref())).create_if_missing(true);
    SqlitePoolOptions::new()
        .idle_timeout(None)
        .max_lifetime(None)
        .connect_lazy_with(durable(options))
}

/// The database in `file`, which is created on first use.
pub(crate) fn from_file(file: &str) -> Source {
    let options =
        SqliteConnectOptions::new().filename(real_path(file.as_ref())).create_if_missing(true);
    source(options, BUSY_TIMEOUT)
}

/// Resolves the path now, so that a later change of the working directory cannot move the queue.
fn real_path(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let in_real_folder = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    path.canonicalize().ok().or_else(in_real_folder).unwrap_or(path)
}

fn source(options: SqliteConnectOptions, busy_timeout: Duration) -> Source {
    let given = options.clone();
    let path = real_path(options.get_filename());
    let beside = move |suffix: &str| {
        let mut name = path.clone().into_os_string();
        name.push(suffix);
        let options = given.clone().filename(name).create_if_missing(true);
        source_with(options, busy_timeout, |it| it.synchronous(SqliteSynchronous::Normal))
    };
    Source { beside: Some(Arc::new(beside)), ..source_with(options, busy_timeout, durable) }
}

/// `set_sync` chooses whether commits wait for the disk.
fn source_with(
    options: SqliteConnectOptions,
    busy_timeout: Duration,
    set_sync: fn(SqliteConnectOptions) -> SqliteConnectOptions,
) -> Source {
    let label = real_path(options.get_filename()).display().to_string();
    // SQLite takes the timeout as milliseconds in an `i32`.
    let busy_timeout = busy_timeout.min(Duration::from_millis(i32::MAX as u64));
    let as_given = options.clone().disable_statement_logging();
    let options = set_sync(options)
        .journal_mode(SqliteJournalMode::Wal)
        .busy_timeout(busy_timeout)
        .row_buffer_size(ROW_BUFFER_SIZE)
        .disable_statement_logging();
    let identity = format!("sqlite {label}");
    Source {
        dialect: DIALECT,
        write_lock: Some((FairSemaphore::of_file(&identity), busy_timeout.max(BUSY_TIMEOUT))),
        connect: Arc::new(move || Box::pin(connect(options.clone(), busy_timeout))),
        connect_to_read: Some(Arc::new(move || Box::pin(connect(as_given.clone(), busy_timeout)))),
        // Not shared with other sources, whose file may have been replaced since they opened it.
        pool: Arc::new(ConnectionPool::new()),
        login: 0,
        listen: None,
        beside: None,
        missing_sync: None,
        identity,
        label,
    }
}

/// Connects, and retries while the file is busy: the switch to WAL ignores the busy timeout, and
/// fails when two processes make it at once.
async fn connect(
    options: SqliteConnectOptions,
    busy_timeout: Duration,
) -> sqlx::Result<Box<dyn Connection>> {
    let started = Instant::now();
    loop {
        match options.connect().await {
            Err(error) if code(&error) == Some(BUSY) && started.elapsed() < busy_timeout => {
                tokio::time::sleep(Duration::from_millis(fastrand::u64(CONNECT_RETRY_MILLIS)))
                    .await;
            }
            outcome => return Ok(Box::new(outcome?)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_on_macos_needs_fullfsync() {
        let plain = SqliteConnectOptions::new();
        assert!(missing_sync(&plain, true).is_some_and(|fix| fix.contains("fullfsync")));
        assert_eq!(missing_sync(&plain, false), None);
        assert_eq!(missing_sync(&durable(plain), true), None);
    }

    #[tokio::test]
    async fn our_own_connections_wait_for_the_disk() {
        let folder = tempfile::tempdir().unwrap();
        let lax = SqliteConnectOptions::new().filename(folder.path().join("a.db"));
        let lax = lax.create_if_missing(true).synchronous(SqliteSynchronous::Off);
        let mut own = (source(lax, BUSY_TIMEOUT).connect)().await.unwrap();
        let both = "SELECT 1 FROM pragma_synchronous, pragma_fullfsync WHERE synchronous = 2 AND fullfsync";
        assert!(own.has_row(both).await.unwrap());
    }
}
