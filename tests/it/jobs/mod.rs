//! Jobs, groups, `Replace`, failure handlers and pausing.
//!
//! A file that the `on_*` modules list is compiled once for each database.

mod console;
mod in_memory;
mod waiting;
mod wiring;

#[path = "."]
mod on_sqlite {
    use self::setup::*;
    use crate::db::sqlite::fixture::*;

    mod cancelling;
    mod failure_handlers;
    mod following;
    mod groups;
    mod pausing;
    mod processes;
    mod replacing;
    mod setup;
}

#[cfg(feature = "postgres")]
#[path = "."]
mod on_postgres {
    use self::setup::*;
    use crate::db::postgres::fixture::*;
    use crate::db::postgres::proxied::Proxied;

    mod bad_networks;
    mod cancelling;
    mod failure_handlers;
    mod following;
    mod groups;
    mod pausing;
    mod processes;
    mod replacing;
    mod setup;
}

#[cfg(feature = "mysql")]
#[path = "."]
mod on_mysql {
    use self::setup::*;
    use crate::db::mysql::fixture::*;
    use crate::db::mysql::proxied::Proxied;

    mod bad_networks;
    mod cancelling;
    mod failure_handlers;
    mod following;
    mod groups;
    mod pausing;
    mod processes;
    mod replacing;
    mod setup;
}
