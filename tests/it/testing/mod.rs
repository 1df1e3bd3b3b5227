//! `cqrs_core::testing`: the helpers for an application's own tests.
//!
//! A file that the `on_*` modules list is compiled once for each database.

mod schedules;
mod test_app;

#[path = "."]
mod on_sqlite {
    use crate::db::sqlite::fixture::*;

    mod shared_database;
}

#[cfg(feature = "postgres")]
#[path = "."]
mod on_postgres {
    use crate::db::postgres::fixture::*;

    mod shared_database;
}

#[cfg(feature = "mysql")]
#[path = "."]
mod on_mysql {
    use crate::db::mysql::fixture::*;

    mod shared_database;
}
