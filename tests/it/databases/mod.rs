//! The tests in `each` run on all three databases, and those in `leases.rs` and `servers.rs` on the two with a server.

#![expect(clippy::duplicate_mod, reason = "a handler cannot be generic over its database")]

/// Makes tests of a file's functions. `on_this_database!` knows whether they need a server.
macro_rules! cases {
    ($($case:ident),* $(,)?) => {
        mod case {
            $(on_this_database!(
                async fn $case() {
                    tokio::time::timeout(4 * crate::support::FOREVER, Box::pin(super::$case())).await.unwrap()
                }
            );)*
        }
    };
}

mod memory;
mod mysql;
mod postgres;
mod sqlite;
