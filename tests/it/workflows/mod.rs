//! Workflows.
//!
//! A file that the `on_*` modules list is compiled once for each database.

mod console;
mod in_tests;
pub mod script;
mod versions;
mod wiring;

#[path = "."]
mod on_sqlite {
    use self::setup::*;
    use crate::db::sqlite::fixture::*;

    mod compensating;
    mod deploying;
    mod processes;
    mod running;
    mod setup;
    mod waiting;
}

#[cfg(feature = "postgres")]
#[path = "."]
mod on_postgres {
    use self::setup::*;
    use crate::db::postgres::fixture::*;
    use crate::db::postgres::proxied::Proxied;

    mod bad_networks;
    mod compensating;
    mod deploying;
    mod processes;
    mod running;
    mod setup;
    mod waiting;
}

#[cfg(feature = "mysql")]
#[path = "."]
mod on_mysql {
    use self::setup::*;
    use crate::db::mysql::fixture::*;
    use crate::db::mysql::proxied::Proxied;

    mod bad_networks;
    mod compensating;
    mod deploying;
    mod processes;
    mod running;
    mod setup;
    mod waiting;
}
