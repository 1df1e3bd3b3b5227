//! The progress of a projection, as the event store, the console and the dashboard report it.

use serde::Serialize;

use crate::sourcing::backend::Overview;

/// The progress of one projection, from
/// [`EventStore::projections`](crate::EventStore::projections).
#[derive(Clone, Debug, Serialize)]
pub struct ProjectionStatus {
    name: &'static str,
    position: u64,
    head: u64,
    behind: u64,
    failures: u64,
    error: Option<String>,
}

impl ProjectionStatus {
    pub(in crate::sourcing) fn new(name: &'static str, overview: &Overview) -> Self {
        let own = overview.checkpoint(name).cloned().unwrap_or_default();
        let head = overview.head;
        let error = (own.failures > 0).then_some(own.error);
        Self {
            name,
            position: own.position,
            head,
            behind: head.saturating_sub(own.position),
            failures: own.failures,
            error,
        }
    }

    /// The projection's name.
    pub fn name(&self) -> &str {
        self.name
    }

    /// The position of the last event that the projection has processed.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// The position of the last event in the store.
    pub fn head(&self) -> u64 {
        self.head
    }

    /// How many events the projection has yet to process.
    pub fn behind(&self) -> u64 {
        self.behind
    }

    /// How often the next event has failed.
    pub fn failures(&self) -> u64 {
        self.failures
    }

    /// Why the next event has failed, if it has.
    pub fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }
}
