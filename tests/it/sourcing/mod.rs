//! Event sourcing: the event store, aggregates, snapshots, upcasters and projections.
//!
//! A file that the `on_*` modules list is compiled once for each database.

mod scenarios_and_wiring;

#[path = "."]
mod on_sqlite {
    use crate::db::sqlite::fixture::*;

    mod customers;
    mod event_store;
    mod foreign_events;
    mod loading;
    mod projections;
    mod upcasting_and_snapshots;
}

#[cfg(feature = "postgres")]
#[path = "."]
mod on_postgres {
    use crate::db::postgres::fixture::*;

    mod customers;
    mod event_store;
    mod foreign_events;
    mod loading;
    mod projections;
    mod upcasting_and_snapshots;
}

#[cfg(feature = "mysql")]
#[path = "."]
mod on_mysql {
    use crate::db::mysql::fixture::*;

    mod customers;
    mod event_store;
    mod foreign_events;
    mod loading;
    mod projections;
    mod upcasting_and_snapshots;
}

#[path = "."]
mod in_memory {
    use std::time::Duration;

    use tests as cases;

    use crate::support::*;

    mod customers;
    mod event_store;

    const KIND: &str = "memory";

    /// Stands in for the fixture in `db/fixture.rs`, with the events in memory.
    struct TestDb;

    impl TestDb {
        async fn new() -> Self {
            Self
        }

        fn app(&self, builder: AppBuilder) -> (App, Trace) {
            traced(builder.events_in_memory())
        }
    }
}
