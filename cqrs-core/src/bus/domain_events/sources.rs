//! Services from which events are collected after each handler, without the handler asking.

use super::{Events, RecordedEvents};
use crate::bus::unit_of_work::Frame;
use crate::bus::wiring::{Injector, Instances};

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

/// An app's event sources, each as a function that drains the service if it has been built.
#[derive(Default)]
pub(crate) struct EventSources(Vec<fn(&Injector) -> Option<RecordedEvents>>);

impl EventSources {
    pub(crate) fn add<S: EventSource>(&mut self) {
        self.0.push(|injector| injector.service::<S>().ok().map(|source| source.drain()));
    }
}

fn drain(injector: &Injector) -> impl Iterator<Item = RecordedEvents> {
    let sources = injector.app.extensions.get::<EventSources>();
    sources.into_iter().flat_map(|sources| &sources.0).filter_map(|source| source(injector))
}

/// Spans one run of a handler. Unless the run succeeds, dropping it clears the sources.
pub(crate) struct SourceGuard {
    injector: Injector,
    /// `None` once the events have been collected.
    events: Option<Events>,
}

impl SourceGuard {
    /// `None` if the app has no sources, or the frame's handler may raise no events.
    pub(crate) fn begin(frame: &Frame, injector: Injector) -> Option<Self> {
        Self::begin_sharing(frame, injector, &None)
    }

    /// For a part of a handler, which has that handler's per-message services.
    pub(crate) fn begin_part(frame: &Frame, injector: &Injector) -> Option<Self> {
        let Injector { app, instances } = injector;
        Self::begin_sharing(frame, Injector::new(app, instances), instances)
    }

    fn begin_sharing(frame: &Frame, injector: Injector, shared: &Instances) -> Option<Self> {
        frame.app.extensions.get::<EventSources>().filter(|_| frame.role.raises_events())?;
        // What a shared source holds by now is the outer handler's, and must survive this one's failure.
        if let Some((origin, scope)) = frame.parent().and_then(|it| it.scope.nearest_collector()) {
            let outer = Events(origin, scope);
            drain(&Injector::new(&frame.app, shared))
                .for_each(|mut found| outer.collect(&mut found));
        }
        let events = Events::of(frame);
        events.scope().set_collector(events.origin().clone()).ok()?;
        Some(Self { injector, events: Some(events) })
    }

    pub(crate) fn succeed(mut self) {
        if let Some(events) = self.events.take() {
            drain(&self.injector).for_each(|mut found| events.collect(&mut found));
        }
    }
}

impl Drop for SourceGuard {
    fn drop(&mut self) {
        if self.events.is_some() {
            drain(&self.injector).for_each(|mut left| left.clear());
        }
    }
}
