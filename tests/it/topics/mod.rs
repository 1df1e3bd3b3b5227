//! Topics and their subscriptions.
//!
//! A file that the `on_*` modules list is compiled once for each database.

mod conformance;
mod in_tests;
mod services;
mod wiring;

#[path = "."]
mod on_sqlite {
    use crate::db::sqlite::fixture::*;

    mod one_file;
    mod transactions;
}

#[cfg(feature = "postgres")]
#[path = "."]
mod on_postgres {
    use crate::db::postgres::fixture::*;
    use crate::db::postgres::proxied::Proxied;

    mod bad_networks;
    mod transactions;
}

#[cfg(feature = "mysql")]
#[path = "."]
mod on_mysql {
    use crate::db::mysql::fixture::*;
    use crate::db::mysql::proxied::Proxied;

    mod bad_networks;
    mod transactions;
}
