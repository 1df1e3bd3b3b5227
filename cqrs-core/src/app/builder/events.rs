//! The builder's methods for the event store and for sources of domain events.

use super::{AppBuilder, Located};
use crate::bus::EventSource;
use crate::registry::{Needs, Site};

impl AppBuilder {
    /// Keeps the event store in memory, in an app without a database. The events are lost when the
    /// app is dropped.
    #[track_caller]
    pub fn events_in_memory(mut self) -> Self {
        self.events_in_memory = Some(Site::caller());
        self
    }

    /// Collects events from the service `S` after each handler. See [`EventSource`].
    #[track_caller]
    pub fn event_source<S: EventSource>(mut self) -> Self {
        let mut needs = Needs::default();
        needs.service::<S>();
        self.sources.push(Located::caller(needs));
        self.event_sources.add::<S>();
        self
    }
}
