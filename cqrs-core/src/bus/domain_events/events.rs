//! The parameter through which a handler raises events.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;

use super::recorded::Recorded;
use crate::bus::dispatch::{commit, publish, request};
use crate::bus::unit_of_work::origin::Origin;
use crate::bus::unit_of_work::scope::{Scope, Waiting};
use crate::bus::{Dispatching, Inject, Injector, RecordsEvents, ResolvedBus, current};
use crate::message::trace_context::Caller;
use crate::message::{
    BoxError, BusError, Event, Failure, IntoStamps, MessageKind, MessageType, Payload, Stamps,
};
use crate::registry::{Need, Needs};

/// Raises events into the running handler's unit of work. If the handler fails, they are dropped.
///
/// ```
/// use cqrs_core::prelude::*;
/// use cqrs_core::testing::TestApp;
///
/// struct Ship;
///
/// #[derive(Event)]
/// struct Shipped;
///
/// #[command_handler]
/// fn ship(_: Ship, events: Events) {
///     events.raise(Shipped);
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let app = TestApp::new(App::builder())?;
/// app.command_bus().dispatch(Ship).await?;
/// assert_eq!(app.published::<Shipped>().len(), 1);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Events(pub(crate) Arc<Scope>);

impl Events {
    /// Adds an event. Its subscribers run later, each in its [`Phase`](crate::Phase).
    ///
    /// If the event is not allowed, as in a query, the handler fails when it returns.
    ///
    /// # Panics
    /// If the handler has ended, as it may have for a task that it spawned.
    #[track_caller]
    pub fn raise<E: Event>(&self, event: E) {
        self.raise_with(event, ());
    }

    /// Like [`raise`](Self::raise), with one stamp or a tuple of them.
    #[track_caller]
    pub fn raise_with<E: Event>(&self, event: E, stamps: impl IntoStamps) {
        self.insist(E::__derived(), self.try_raise(event, stamps));
    }

    /// Takes over the events and the commands that an entity has recorded.
    ///
    /// # Panics
    /// As [`raise`](Self::raise) does.
    #[track_caller]
    pub fn collect(&self, entity: &mut (impl RecordsEvents + ?Sized)) {
        for Recorded { ty, payload, stamps, caller, .. } in entity.recorded_events().take() {
            self.insist(ty, self.add(ty, payload, stamps, caller));
        }
    }

    #[track_caller]
    fn insist(&self, ty: &MessageType, added: Result<(), BusError>) {
        let Err(error) = added else { return };
        let mut work = self.0.work.lock();
        assert!(!work.closed, "cannot raise `{}`: {}", ty.name(), self.0.too_late());
        work.fault.get_or_insert(error);
    }

    fn add(
        &self,
        ty: &'static MessageType,
        payload: Payload,
        stamps: Stamps,
        caller: Caller,
    ) -> Result<(), BusError> {
        let (origin, app) = (Origin::inside(&self.0), self.0.app.clone());
        let waiting = match payload {
            Payload::Shared(event) => Waiting::event(
                publish::admit(
                    &origin,
                    &ResolvedBus::new(app, MessageKind::Event as usize).called_at(caller),
                    event,
                    stamps,
                )?
                .0,
            ),
            command => {
                let bus = ResolvedBus { index: app.home_of(ty), app, caller: Some(caller) };
                let envelope = origin.admit(&bus, ty, command, stamps, true)?;
                request::promise(&bus, &envelope)?;
                Waiting::Command(envelope)
            }
        };
        self.0.add([waiting])
    }

    /// Like [`raise_with`](Self::raise_with), but returns its error. `()` is no stamps.
    #[track_caller]
    pub fn try_raise<E: Event>(&self, event: E, stamps: impl IntoStamps) -> Result<(), BusError> {
        self.add(
            E::__derived(),
            Payload::Shared(Arc::new(event)),
            stamps.into_stamps(),
            Location::caller(),
        )
    }

    /// Runs the before-save subscribers of the events that this handler has raised so far.
    ///
    /// If this fails or is dropped half way, the handler fails, whatever it returns.
    pub fn flush(&self) -> Dispatching<()> {
        let scope = Arc::clone(&self.0);
        Dispatching::new(async move {
            if scope.work.lock().closed {
                return Err(scope.too_late().into());
            }
            Box::pin(commit::flush(&scope)).await.map_err(Failure::typed)
        })
    }
}

impl Inject for Events {
    fn needs(needs: &mut Needs) {
        needs.all.push(Need::Message("Events"));
    }

    fn inject(_: &Injector) -> Result<Self, BoxError> {
        Ok(Self(current::scope().ok_or("no handler is running")?))
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Events").field(&self.0.causation.name()).finish()
    }
}
