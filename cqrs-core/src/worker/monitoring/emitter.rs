//! Publishes a worker's lifecycle [events](crate::worker::events). An event is created only if
//! something listens for it.

use std::any::TypeId;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use crate::bus::{AppRef, lifecycle_events};
use crate::message::Event;
use crate::worker::events::ResetServices;

/// Sees each event before its subscribers do. The console prints them.
pub(crate) type Observer = Arc<dyn Fn(&dyn Event) + Send + Sync>;

pub(crate) struct EventEmitter {
    app: AppRef,
    shutdown: CancellationToken,
    /// The built-in events that have a subscriber. In most apps there are none.
    subscribed: Vec<TypeId>,
    observer: Option<Observer>,
}

impl EventEmitter {
    pub(crate) fn new(
        app: AppRef,
        shutdown: CancellationToken,
        observer: Option<Observer>,
        resets: bool,
    ) -> Self {
        let entries = app.buses.iter().flat_map(|bus| bus.entries.values());
        let subscribed = entries
            .filter(|entry| entry.ty.is_built_in() && !entry.handlers.is_empty())
            .map(|entry| entry.ty.key);
        let subscribed: Vec<TypeId> = subscribed
            .filter(|key| resets || !key.is::<ResetServices>())
            .map(|key| key.id)
            .collect();
        Self { app, shutdown, subscribed, observer }
    }

    pub(crate) fn has_subscriber<E: Event>(&self) -> bool {
        self.subscribed.contains(&TypeId::of::<E>())
    }

    /// Creates the event only if it has a subscriber, or there is an observer.
    pub(crate) fn create_if_wanted<E: Event>(&self, make: impl FnOnce() -> E) -> Option<E> {
        (self.has_subscriber::<E>() || self.observer.is_some()).then(make)
    }

    pub(crate) async fn publish<E: Event>(&self, event: Option<E>) {
        let Some(event) = event else { return };
        if let Some(observer) = &self.observer {
            observer(&event);
        }
        if self.has_subscriber::<E>() {
            Box::pin(lifecycle_events::from_worker(&self.app, event, &self.shutdown)).await;
        }
    }

    /// Creates and publishes an event, if anything listens for it.
    pub(crate) fn emit<E: Event>(&self, make: impl FnOnce() -> E) -> impl Future<Output = ()> {
        self.publish(self.create_if_wanted(make))
    }
}
