//! The parameter through which a handler raises events.

use std::fmt;

use super::{RecordsEvents, defer};
use crate::bus::unit_of_work::{Frame, Origin, Role, Scope};
use crate::bus::wiring::{Inject, Injector};
use crate::message::{BoxError, BusError, Event, IntoStamps, MessageKind, MessageType, NewMessage};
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
pub struct Events(pub(super) Origin, pub(super) Scope);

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
    ///
    /// # Panics
    /// As [`raise`](Self::raise) does.
    #[track_caller]
    pub fn raise_with<E: Event>(&self, event: E, stamps: impl IntoStamps) {
        if let Err(error) = self.try_raise(event, stamps) {
            self.fail_handler(E::__derived(), error);
        }
    }

    /// Takes over the events and the commands that an entity has recorded.
    ///
    /// # Panics
    /// As [`raise`](Self::raise) does.
    #[track_caller]
    pub fn collect(&self, entity: &mut (impl RecordsEvents + ?Sized)) {
        for message in entity.recorded_events().take() {
            let ty = message.ty;
            if let Err(error) = self.add(message) {
                self.fail_handler(ty, error);
            }
        }
    }

    /// Like [`raise_with`](Self::raise_with), but returns its error. `()` is no stamps.
    ///
    /// # Errors
    /// If the handler has ended or is a query's, if the event cannot go where its stamps send it, if
    /// the app refuses it as unheard, or if it would continue an endless chain.
    #[track_caller]
    pub fn try_raise<E: Event>(&self, event: E, stamps: impl IntoStamps) -> Result<(), BusError> {
        self.add(NewMessage::event(event, stamps))
    }

    #[inline(never)]
    pub(crate) fn of(frame: &Frame) -> Self {
        Self(frame.origin(), frame.scope())
    }

    pub(crate) fn origin(&self) -> &Origin {
        &self.0
    }

    pub(crate) fn scope(&self) -> &Scope {
        &self.1
    }

    /// The events of the running handler, if that is nested in this one's. A repository that is lent
    /// to a nested handler has to use that handler's savepoint, which holds the connection.
    pub(crate) fn innermost(&self) -> Result<Self, BusError> {
        self.scope().check_is_open()?;
        let nested = Frame::with_current(|frame| {
            frame.parent()?.scope.is_inside(self.scope()).then(|| Self::of(frame))
        });
        Ok(nested.flatten().unwrap_or_else(|| self.clone()))
    }

    #[inline(never)]
    fn add(&self, message: NewMessage) -> Result<(), BusError> {
        match self.origin().role {
            Role::Batch => self.of_batch_member().as_ref().unwrap_or(self).add_here(message),
            _ => self.add_here(message),
        }
    }

    /// Inside `Batch::on_behalf_of`, the events of that message. No other nested frame has a delivery.
    #[cold]
    fn of_batch_member(&self) -> Option<Self> {
        Frame::with_current(|frame| {
            let is_member = frame.parent()?.scope.is_inside(self.scope())
                && frame.causation().transport().is_some();
            is_member.then(|| Self::of(frame))
        })?
    }

    #[inline(always)]
    fn add_here(&self, message: NewMessage) -> Result<(), BusError> {
        let app = self.scope().app();
        let bus_index = match message.ty.kind {
            MessageKind::Event => MessageKind::Event as usize,
            _ => app.bus_for(message.ty),
        };
        let deferred = defer(app, self.origin().envelope(app, bus_index, message, true)?)?;
        self.scope().push(deferred)
    }

    #[cold]
    #[track_caller]
    fn fail_handler(&self, ty: &MessageType, error: BusError) {
        if let Err(closed) = self.scope().fail(error) {
            panic!("cannot raise `{}`: {closed}", ty.name());
        }
    }
}

impl Inject for Events {
    fn needs(needs: &mut Needs) {
        needs.all.push(Need::PerMessage("Events"));
    }

    #[inline]
    fn inject(_: &Injector) -> Result<Self, BoxError> {
        Ok(Frame::with_current(Self::of).ok_or("no handler is running")?)
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Events").field(&self.scope().name()).finish()
    }
}
