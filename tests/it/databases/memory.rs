//! The event store's suite, in memory.

macro_rules! on_this_database {
    ($test:item) => {
        #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        $test
    };
}

#[path = "each/event_store.rs"]
mod event_store;

use std::time::Duration;

use crate::support::*;

struct Site;

impl Site {
    async fn new() -> Self {
        Self
    }

    fn app(&self, builder: AppBuilder) -> (App, Trace) {
        traced(builder.events_in_memory())
    }
}
