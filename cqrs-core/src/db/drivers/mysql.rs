//! The driver for MySQL 8 and MariaDB 10.6, the first versions with `SKIP LOCKED`, and later ones.

use std::sync::Arc;

use sqlx::mysql::MySqlDatabaseError;
use sqlx::{MySql, MySqlConnection, MySqlPool};

use super::server::{self, Opener};
use crate::db::connection::driver;
use crate::db::statement::{joined, no_arrays};
use crate::db::{Connection, Dialect, Source};
use crate::transport::config::dsn::Dsn;
use crate::transport::config::reader::OptionReader;

// The server's error numbers.
const CHECKREAD: u16 = 1020;
const DB_ACCESS_DENIED: u16 = 1044;
const NO_DB: u16 = 1046;
const BAD_DB: u16 = 1049;
const TABLE_ACCESS_DENIED: u16 = 1142;
const PACKET_TOO_LARGE: u16 = 1153;
const LOCK_WAIT_TIMEOUT: u16 = 1205;
const LOCK_DEADLOCK: u16 = 1213;
const WRONG_VALUE_FOR_FIELD: u16 = 1366;
const DATA_TOO_LONG: u16 = 1406;
const TABLE_DEF_CHANGED: u16 = 1412;
const CHECK_VIOLATED: u16 = 3819;
const MARIADB_CONSTRAINT_FAILED: u16 = 4025;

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
    ],
    numbers_parameters: false,
    in_list: None,
    has_arrays: false,
    keeps_dead_rows: false,
    is_mysql: true,
    has_one_writer: false,
    aborts_on_error: false,
    // Without gap locks, a claim holds up no sender.
    begin_own: "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; BEGIN",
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
    table_exists: "SELECT count(*) FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name = ?",
    is_conflict: |error| {
        matches!(number(error), Some(CHECKREAD | LOCK_WAIT_TIMEOUT | LOCK_DEADLOCK))
    },
    is_bad_value: |error| {
        matches!(
            number(error),
            Some(
                PACKET_TOO_LARGE
                    | WRONG_VALUE_FOR_FIELD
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
        Some(PACKET_TOO_LARGE) => Some(
            "raise the server's `max_allowed_packet`, or lower the transport's `max_message_size`",
        ),
        Some(TABLE_DEF_CHANGED) => Some(
            "the tables were created during this transaction; try again, or run `setup-transports` first",
        ),
        _ => server::advice(error),
    },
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
        label,
        connect: Arc::new(move || {
            let connecting = Arc::clone(&opener).connect();
            Box::pin(async move { Ok(Box::new(connecting.await?) as Box<dyn Connection>) })
        }),
        connect_to_read: None,
        listen: None,
        missing_sync: None,
        write_lock: None,
    }
}
