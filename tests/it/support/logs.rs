//! Captures what `tracing` records on this thread.

use std::cell::RefCell;
use std::io::{self, Write};
use std::sync::Once;

use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

thread_local!(static TEXT: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });

pub struct Logs(());

impl Logs {
    /// One subscriber serves all tests, since `tracing` caches its interest in a record globally.
    pub fn capture() -> Self {
        static INSTALL: Once = Once::new();
        // With spans on, every message in this process would get an envelope.
        let filter = Targets::new()
            .with_default(LevelFilter::INFO)
            .with_target("cqrs::trace", LevelFilter::OFF);
        INSTALL.call_once(|| {
            tracing_subscriber::fmt()
                .without_time()
                .with_writer(|| Logs(()))
                .finish()
                .with(filter)
                .init()
        });
        TEXT.take();
        Self(())
    }

    pub fn lines(&self) -> Vec<String> {
        TEXT.with_borrow(|text| String::from_utf8_lossy(text).lines().map(str::to_owned).collect())
    }
}

impl Write for Logs {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        TEXT.with_borrow_mut(|text| text.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
