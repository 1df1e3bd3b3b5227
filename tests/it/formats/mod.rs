//! What each release has stored opens in this one. The fixtures are in `tests/formats/VERSION`.
//!
//! A fixture never changes. After a change of format, raise `CURRENT`, and run these tests with
//! `WRITE_FIXTURES=1`: that writes those which are missing.

#[cfg(any(feature = "amqp", feature = "beanstalkd", feature = "redis", feature = "sqs"))]
mod brokers;
mod databases;
mod program;

use std::path::{Path, PathBuf};

const CURRENT: u32 = 1;

/// The fixture `name` of each format version. With `WRITE_FIXTURES` set, `write` makes a missing current one.
async fn fixtures(name: &str, write: impl AsyncFnOnce(&Path)) -> Vec<PathBuf> {
    let of = |version: u32| {
        PathBuf::from(format!("{}/formats/{version}/{name}", env!("CARGO_MANIFEST_DIR")))
    };
    if std::env::var_os("WRITE_FIXTURES").is_some() && !of(CURRENT).exists() {
        std::fs::create_dir_all(of(CURRENT).parent().unwrap()).unwrap();
        Box::pin(write(&of(CURRENT))).await;
    }
    (1..=CURRENT).map(of).collect()
}
