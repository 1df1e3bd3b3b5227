//! Publishes a worker's events, if anybody listens.

use std::any::TypeId;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use crate::bus::AppRef;
use crate::bus::lifecycle_events;
use crate::message::Event;
use crate::worker::events::ResetServices;

/// Sees each event before its subscribers do. The console prints them.
pub(crate) type Observer = Arc<dyn Fn(&dyn Event) + Send + Sync>;

pub(crate) struct Herald {
    app: AppRef,
    shutdown: CancellationToken,
    /// The toolkit's own events that have a subscriber. It is nearly always empty.
    heard: Vec<TypeId>,
    observer: Option<Observer>,
}

impl Herald {
    pub(crate) fn new(
        app: AppRef,
        shutdown: CancellationToken,
        observer: Option<Observer>,
        resets: bool,
    ) -> Self {
        let entries = app.buses.iter().flat_map(|bus| bus.entries.values());
        let heard = entries
            .filter(|entry| entry.ty.is_built_in() && !entry.handlers.is_empty())
            .map(|entry| entry.ty.key);
        let heard: Vec<TypeId> =
            heard.filter(|key| resets || !key.is::<ResetServices>()).map(|key| key.id).collect();
        Self { app, shutdown, heard, observer }
    }

    pub(crate) fn is_heard<E: Event>(&self) -> bool {
        self.heard.contains(&TypeId::of::<E>())
    }

    /// Makes the event only if somebody wants it.
    pub(crate) fn make<E: Event>(&self, make: impl FnOnce() -> E) -> Option<E> {
        (self.is_heard::<E>() || self.observer.is_some()).then(make)
    }

    pub(crate) async fn publish<E: Event>(&self, event: Option<E>) {
        let Some(event) = event else { return };
        if let Some(observer) = &self.observer {
            observer(&event);
        }
        if self.is_heard::<E>() {
            Box::pin(lifecycle_events::from_worker(&self.app, event, &self.shutdown)).await;
        }
    }

    pub(crate) fn tell<E: Event>(&self, make: impl FnOnce() -> E) -> impl Future<Output = ()> {
        self.publish(self.make(make))
    }
}
