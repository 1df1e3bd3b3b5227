//! The SQL layer on SQLite, PostgreSQL and MySQL: tables, connections, leases and each driver's own behaviour.
//!
//! A file that the `on_*` modules list is compiled once for each database.

pub mod mysql;
pub mod postgres;
pub mod sqlite;

#[path = "."]
mod on_sqlite {
    use crate::db::sqlite::fixture::*;

    mod schema;
}

#[path = "."]
mod on_postgres {
    use crate::db::postgres::fixture::*;

    mod schema;
}

#[path = "."]
mod on_mysql {
    use crate::db::mysql::fixture::*;

    mod schema;
}
