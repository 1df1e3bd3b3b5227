//! The shared tests on Postgres, and its own.

type Db = sqlx::Postgres;
const KIND: &str = "postgres";

macro_rules! on_this_database {
    ($test:item) => {
        #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        #[ignore = "needs a server; use tests/run"]
        $test
    };
}

mod alone;
#[path = "each/mod.rs"]
mod each;
mod isolation;
#[path = "leases.rs"]
mod leases;
#[path = "servers.rs"]
mod own_server;
mod pooler;
mod urls;
