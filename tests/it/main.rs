//! All tests share this binary. Each module builds apps from its own handlers alone.

#![allow(clippy::duplicate_mod, reason = "a handler cannot be generic over its database")]
// A helper may serve only tests that a feature leaves out. With `full`, these lints apply.
#![cfg_attr(
    not(feature = "full"),
    allow(dead_code, unused_imports, unused_macros, unused_variables)
)]

// Gives every `#[test]` and `#[tokio::test]` a timeout. All else in `tokio::` is tokio's own.
#[macro_use(test)]
extern crate test_timeout as tokio;

#[macro_use]
mod support;

mod app;
mod bus;
mod codec;
mod console;
mod dashboard;
mod db;
mod doc_links;
mod formats;
mod jobs;
mod left_out;
mod ready_made;
mod schedule;
mod sourcing;
mod telemetry;
mod testing;
mod topics;
mod transaction;
mod transport;
mod worker;
mod workflows;
