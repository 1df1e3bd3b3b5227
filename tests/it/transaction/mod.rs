//! Database transactions (`Tx`), the transactional outbox and the inbox.
//!
//! A file that the `on_*` modules list is compiled once for each database.

#[cfg(feature = "postgres")]
mod postgres_isolation_levels;

#[path = "."]
mod on_sqlite {
    use crate::db::sqlite::fixture::*;

    mod commit_and_rollback;
    mod crash_recovery;
    mod inbox;
    mod outbox;
}

#[cfg(feature = "postgres")]
#[path = "."]
mod on_postgres {
    use crate::db::postgres::fixture::*;

    mod commit_and_rollback;
    mod crash_recovery;
    mod inbox;
    mod outbox;
}

#[cfg(feature = "mysql")]
#[path = "."]
mod on_mysql {
    use crate::db::mysql::fixture::*;

    mod commit_and_rollback;
    mod crash_recovery;
    mod inbox;
    mod outbox;
}
