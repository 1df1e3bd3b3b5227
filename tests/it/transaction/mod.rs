//! Database transactions (`Tx`), the transactional outbox and the inbox.
//!
//! A file that the `on_*` modules list is compiled once for each database.

#[cfg(feature = "sea-orm")]
#[path = "../../ledger/effect.rs"]
mod effect;
mod own_transactions;
#[cfg(feature = "postgres")]
mod postgres_isolation_levels;
#[cfg(feature = "postgres")]
mod row_level_security;

#[path = "."]
mod on_sqlite {
    use crate::db::sqlite::fixture::*;

    mod commit_and_rollback;
    mod crash_recovery;
    mod inbox;
    #[cfg(feature = "sea-orm")]
    mod kills;
    mod lent_connection;
    mod on_behalf;
    #[cfg(feature = "sea-orm")]
    mod orm;
    mod outbox;
}

#[cfg(feature = "postgres")]
#[path = "."]
mod on_postgres {
    use crate::db::postgres::fixture::*;

    mod commit_and_rollback;
    mod crash_recovery;
    mod inbox;
    pub mod kills;
    mod lent_connection;
    mod on_behalf;
    #[cfg(feature = "sea-orm")]
    mod orm;
    mod outbox;
}

#[cfg(feature = "mysql")]
#[path = "."]
mod on_mysql {
    use crate::db::mysql::fixture::*;

    mod commit_and_rollback;
    mod crash_recovery;
    mod inbox;
    #[cfg(feature = "sea-orm")]
    mod kills;
    mod lent_connection;
    #[cfg(feature = "sea-orm")]
    mod orm;
    mod outbox;
}

/// Unlike `on_postgres`, this is not run again behind PgBouncer, since tokio-postgres names its statements.
#[cfg(feature = "postgres")]
#[path = "."]
mod with_tokio_postgres {
    use super::on_postgres::kills;
    use crate::db::postgres::fixture::*;

    mod other_driver;
}
