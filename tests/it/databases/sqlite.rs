//! The shared tests on Sqlite, and its own.

type Db = sqlx::Sqlite;
const KIND: &str = "sqlite";

macro_rules! on_this_database {
    ($test:item) => {
        #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        $test
    };
}

mod alone;
#[path = "each/mod.rs"]
mod each;
