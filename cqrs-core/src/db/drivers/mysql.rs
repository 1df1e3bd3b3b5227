//! The driver for MySQL 8 and MariaDB 10.6, the first versions with `SKIP LOCKED`, and later ones.

use std::sync::Arc;

use sqlx::mysql::MySqlDatabaseError;
use sqlx::{MySql, MySqlConnection, MySqlPool};

use super::server::{self, Opener};
use crate::db::connection::driver;
use crate::db::deadline::PacketLimit;
use crate::db::statement::{joined, no_arrays};
use crate::db::{Connection, Dialect, Mark, ServerSql, Source};
use crate::transport::config::dsn::Dsn;
use crate::transport::config::reader::OptionReader;

// The server's error numbers.
const CHECKREAD: u16 = 1020;
const DISK_FULL: u16 = 1021;
const TOO_MANY_CONNECTIONS: u16 = 1040;
const DB_ACCESS_DENIED: u16 = 1044;
const NO_DB: u16 = 1046;
const BAD_DB: u16 = 1049;
const SERVER_SHUTDOWN: u16 = 1053;
const TABLE_FULL: u16 = 1114;
const TABLE_ACCESS_DENIED: u16 = 1142;
const PACKET_TOO_LARGE: u16 = 1153;
const LOCK_WAIT_TIMEOUT: u16 = 1205;
const LOCK_DEADLOCK: u16 = 1213;
const OPTION_PREVENTS_STATEMENT: u16 = 1290;
const QUERY_INTERRUPTED: u16 = 1317;
const WRONG_VALUE_FOR_FIELD: u16 = 1366;
const DATA_TOO_LONG: u16 = 1406;
const TABLE_DEF_CHANGED: u16 = 1412;
/// What the victim of a deadlock gets while it waits for a table's AUTO-INC lock.
const AUTOINC_READ_FAILED: u16 = 1467;
const READ_ONLY_TRANSACTION: u16 = 1792;
const READ_ONLY_MODE: u16 = 1836;
const MARIADB_CONNECTION_KILLED: u16 = 1927;
const CHECK_VIOLATED: u16 = 3819;
const MARIADB_CONSTRAINT_FAILED: u16 = 4025;
const CLIENT_INTERACTION_TIMEOUT: u16 = 4031;

const DIALECT: &Dialect = &Dialect {
    quote: '`',
    words: &[
        ("now", "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)"),
        ("lock", "FOR UPDATE"),
        ("skip", "FOR UPDATE SKIP LOCKED"),
        ("latest", "LOCK IN SHARE MODE"),
        // A scan of a small table would wait for every row that an open transaction has inserted.
        ("by_id", "FORCE INDEX (PRIMARY)"),
        ("by_due", "FORCE INDEX (due)"),
        ("plus", ""),
        ("insert", "INSERT IGNORE"),
        ("if_new", ""),
        // `IGNORE` would take a shared lock, and two that then both update the row would deadlock.
        ("or_lock", " ON DUPLICATE KEY UPDATE name = name"),
        ("among", "IN (SELECT * FROM "),
        ("each", "JSON_TABLE(?, '$[*]' COLUMNS (value BIGINT PATH '$'))"),
        ("int", "SIGNED"),
        ("serial", "BIGINT NOT NULL AUTO_INCREMENT PRIMARY KEY"),
        ("name", "VARBINARY(255)"),
        ("text", "LONGTEXT CHARACTER SET utf8mb4"),
        ("time", "DATETIME"),
        ("bytes", "LONGBLOB"),
        ("engine", " ENGINE = InnoDB"),
        ("spare", ""),
    ],
    numbers_parameters: false,
    in_list: None,
    has_arrays: false,
    chains_writes: false,
    keeps_dead_rows: false,
    keeps_plans: false,
    is_mysql: true,
    has_one_writer: false,
    aborts_on_error: false,
    // Without gap locks, a claim holds up no sender.
    begin: "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; BEGIN",
    relax_commit: "",
    begin_unit: "BEGIN",
    keeps_snapshot: Some(
        "SHOW VARIABLES WHERE variable_name = 'innodb_snapshot_isolation' AND value = 'ON'",
    ),
    skips_sync: None,
    table_id: None,
    schema_lock: (
        "SELECT CAST(GET_LOCK('cqrs_schema', 50) AS SIGNED)",
        Some("DO RELEASE_LOCK('cqrs_schema')"),
    ),
    columns: "SELECT column_name FROM information_schema.columns WHERE table_schema = COALESCE(NULLIF(?, ''), DATABASE()) AND table_name = ?",
    server: Some(SERVER),
    is_unavailable: |error| {
        matches!(
            number(error),
            Some(
                DISK_FULL
                    | TOO_MANY_CONNECTIONS
                    | SERVER_SHUTDOWN
                    | TABLE_FULL
                    | OPTION_PREVENTS_STATEMENT
                    | QUERY_INTERRUPTED
                    | READ_ONLY_TRANSACTION
                    | READ_ONLY_MODE
                    | MARIADB_CONNECTION_KILLED
                    | CLIENT_INTERACTION_TIMEOUT
            )
        )
    },
    is_lock_timeout: |error| number(error) == Some(LOCK_WAIT_TIMEOUT),
    is_conflict: |error| {
        matches!(
            number(error),
            Some(CHECKREAD | LOCK_WAIT_TIMEOUT | LOCK_DEADLOCK | AUTOINC_READ_FAILED)
        )
    },
    is_bad_value: |error| {
        is_too_large(error)
            || matches!(
                number(error),
                Some(
                    WRONG_VALUE_FOR_FIELD
                        | DATA_TOO_LONG
                        | CHECK_VIOLATED
                        | MARIADB_CONSTRAINT_FAILED
                )
            )
    },
    advice: |error| match number(error) {
        Some(DB_ACCESS_DENIED | TABLE_ACCESS_DENIED) => {
            Some("grant the right, or have the owner run the SQL of `setup-transports --print`")
        }
        Some(NO_DB | BAD_DB) => Some("create the database, or correct its name in the DSN"),
        _ if is_too_large(error) => Some(
            "raise the server's `max_allowed_packet`, or lower the transport's `max_message_size`",
        ),
        Some(TABLE_DEF_CHANGED) => Some(
            "the tables were created during this transaction; try again, or run `setup-transports` first",
        ),
        // The driver's own text names a feature of sqlx, and not why a login that worked has stopped.
        None if error.to_string().contains("RSA auth backend") => Some(
            "the server's password cache is empty, as after a restart, and it wants the password encrypted: use `ssl-mode=required`, or turn on sqlx's feature `mysql-rsa`",
        ),
        _ => server::advice(error),
    },
};

/// A mark is two named locks. The one with the session's number can be found from the process list,
/// and the one with the mark's id leads to the session.
const SERVER: &ServerSql = &ServerSql {
    limits: |silence, lock| {
        let (silence, lock) = (silence.as_secs(), lock.as_secs());
        format!(
            "SET SESSION wait_timeout = {silence}, net_write_timeout = {silence}, innodb_lock_wait_timeout = {lock}"
        )
    },
    lift_limits: "; SET SESSION wait_timeout = DEFAULT",
    max_packet: Some("SELECT CAST(@@max_allowed_packet AS SIGNED)"),
    is_read_only: "SHOW VARIABLES WHERE variable_name = 'read_only' AND value <> 'OFF'",
    supports_marks: "SELECT GET_LOCK('cqrs:probe', 0), RELEASE_LOCK('cqrs:probe') FROM information_schema.processlist WHERE id = CONNECTION_ID()",
    scope: "SELECT CAST(CRC32(DATABASE()) AS SIGNED)",
    mark: |Mark { scope, id }| {
        format!("DO GET_LOCK(CONCAT('cqrs:{scope}:', CONNECTION_ID()), 0), GET_LOCK('cqrs:{id}', 0)")
    },
    unmark: Some(|Mark { scope, id }| {
        format!("DO RELEASE_LOCK(CONCAT('cqrs:{scope}:', CONNECTION_ID())), RELEASE_LOCK('cqrs:{id}')")
    }),
    find_marks: "SELECT given.value, CAST(IS_USED_LOCK(CONCAT('cqrs:', given.value)) AS SIGNED), CAST(NOT EXISTS (
                     SELECT 1 FROM information_schema.processlist WHERE id = IS_USED_LOCK(CONCAT('cqrs:', given.value))
                     AND (command = 'Sleep' OR state IN ('Sending to client', 'Receiving from client', 'Writing to net', 'Reading from net'))
                 ) AS SIGNED) FROM @each AS given WHERE IS_USED_LOCK(CONCAT('cqrs:', given.value)) IS NOT NULL",
    // The list has the time since a session's last statement, which its transaction is older than.
    marked_for: |scope, time| {
        format!(
            "SELECT CAST(id AS SIGNED) FROM information_schema.processlist WHERE time >= {} AND IS_USED_LOCK(CONCAT('cqrs:{scope}:', id)) IS NOT NULL",
            time.as_secs()
        )
    },
    end_session: |session| format!("KILL {session}"),
};

driver!(
    MySql,
    MySqlConnection,
    sqlx::mysql::MySqlRow,
    DIALECT,
    |list: Vec<i64>| joined(&list),
    no_arrays,
    |pool: &MySqlPool| source(Opener::FromPool(pool.clone()))
);

fn number(error: &sqlx::Error) -> Option<u16> {
    Some(error.as_database_error()?.try_downcast_ref::<MySqlDatabaseError>()?.number())
}

fn is_too_large(error: &sqlx::Error) -> bool {
    number(error) == Some(PACKET_TOO_LARGE)
        || matches!(error, sqlx::Error::InvalidArgument(text) if text.contains(PacketLimit::OPTION))
}

pub(crate) fn from_dsn(dsn: &Dsn, options: &mut OptionReader) -> Result<Source, String> {
    let timeout = crate::db::dsn::connect_timeout(options);
    Ok(source(Opener::FromOptions(crate::db::dsn::mysql::read(dsn, options)?, timeout)))
}

fn source(opener: Opener<MySql>) -> Source {
    let options = opener.options();
    let opener = Arc::new(opener);
    let host = options.get_socket().map_or_else(
        || format!("{}:{}", options.get_host(), options.get_port()),
        |socket| socket.display().to_string(),
    );
    let label = format!("{host}/{}", options.get_database().unwrap_or_default());
    Source {
        dialect: DIALECT,
        identity: format!("mysql {label} {}", options.get_username()),
        pool: server::pool_of(&label),
        login: opener.login(),
        label,
        connect: Arc::new(move || {
            let connecting = Arc::clone(&opener).connect();
            Box::pin(async move { Ok(Box::new(connecting.await?) as Box<dyn Connection>) })
        }),
        connect_to_read: None,
        beside: None,
        listen: None,
        missing_sync: None,
        write_lock: None,
    }
}
