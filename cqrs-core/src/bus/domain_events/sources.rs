//! Services from which events are collected without any handler asking.

use std::sync::Arc;

use crate::bus::unit_of_work::frame::Frame;
use crate::bus::unit_of_work::scope::{Role, Scope};
use crate::bus::{Events, Injector, RecordedEvents};

/// A service that gathers events, such as one that tracks the entities which a handler has loaded.
///
/// Provide it, and name it with [`AppBuilder::event_source`](crate::AppBuilder::event_source). It is
/// drained into the unit of work after each command handler and subscriber that succeeds. After one
/// that fails, what it holds is dropped.
///
/// Where handlers run side by side, provide it per message: a shared one cannot tell whose events it holds.
pub trait EventSource: Send + Sync + 'static {
    /// Hands over all that it has gathered.
    fn drain(&self) -> RecordedEvents;
}

/// `None` if the service has not been built.
pub(crate) type Source = fn(&Injector) -> Option<RecordedEvents>;

pub(crate) fn source<S: EventSource>(injector: &Injector) -> Option<RecordedEvents> {
    Some(injector.app.services.get::<S>(injector.instances.as_deref().unwrap_or_default())?.drain())
}

/// Spans one run of a handler. Unless that succeeds, dropping it clears the sources.
pub(crate) struct Watch(Option<Injector>);

impl Watch {
    pub(crate) fn begin(frame: &Frame) -> Option<Self> {
        let scope = &frame.scope;
        if scope.app.sources.is_empty() || scope.role != Role::Writer {
            return None;
        }
        // What a shared source holds by now is the outer handler's, and must survive this one's failure.
        if let Some(parent) = &scope.parent {
            collect(
                &Injector { app: scope.app.clone(), instances: None },
                parent.outside_holders(),
            );
        }
        Some(Self(Some(frame.injector())))
    }

    pub(crate) fn succeed(mut self, frame: &Frame) {
        self.0.take().inspect(|injector| collect(injector, &frame.scope));
    }
}

fn collect(injector: &Injector, scope: &Arc<Scope>) {
    for mut recorded in injector.app.sources.iter().filter_map(|source| source(injector)) {
        Events(Arc::clone(scope)).collect(&mut recorded);
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if let Some(injector) = &self.0 {
            injector
                .app
                .sources
                .iter()
                .filter_map(|source| source(injector))
                .for_each(|mut left| left.clear());
        }
    }
}
