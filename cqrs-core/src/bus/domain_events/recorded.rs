//! Events that an entity keeps until a handler collects them.

use std::fmt;
use std::sync::Arc;

use crate::bus::unit_of_work::EventOwner;
use crate::message::{Command, Event, IntoStamps, NewMessage};

/// What an entity has raised, and no handler has collected yet.
///
/// ```standalone_crate
/// use cqrs_core::prelude::*;
///
/// #[derive(Event)]
/// struct Shipped;
///
/// #[derive(Default, RecordsEvents)]
/// struct Order {
///     is_shipped: bool,
///     events: RecordedEvents,
/// }
///
/// impl Order {
///     fn ship(&mut self) {
///         self.is_shipped = true;
///         self.events.raise(Shipped);
///     }
/// }
///
/// struct Ship;
///
/// #[command_handler]
/// fn ship(_: Ship, events: Events) {
///     let mut order = Order::default();
///     order.ship();
///     events.collect(&mut order);
/// }
/// ```
///
/// A handler that drops it with events inside fails when it returns. What a handler raised is
/// forgotten if that handler fails, even if the entity lives on.
///
/// It is no part of the entity's state: a clone is empty, and all are equal. Leave it out of what is
/// stored, as with `#[serde(skip)]`.
#[derive(Default)]
pub struct RecordedEvents(Vec<Recorded>);

struct Recorded {
    message: NewMessage,
    owner: Option<Arc<EventOwner>>,
}

impl Recorded {
    /// False once the handler that recorded the message has rolled back.
    fn is_pending(&self) -> bool {
        !self.owner.as_ref().is_some_and(|owner| owner.has_failed())
    }
}

impl RecordedEvents {
    /// An empty list.
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    /// Records an event.
    #[track_caller]
    pub fn raise<E: Event>(&mut self, event: E) {
        self.raise_with(event, ());
    }

    /// Like [`raise`](Self::raise), with one stamp or a tuple of them.
    #[track_caller]
    pub fn raise_with<E: Event>(&mut self, event: E, stamps: impl IntoStamps) {
        self.push(NewMessage::event(event, stamps));
    }

    /// Records a command. A routed one is queued with the commit, and any other runs after it.
    #[track_caller]
    pub fn dispatch<C: Command>(&mut self, command: C) {
        self.dispatch_with(command, ());
    }

    /// Like [`dispatch`](Self::dispatch), with one stamp or a tuple of them.
    #[track_caller]
    pub fn dispatch_with<C: Command>(&mut self, command: C, stamps: impl IntoStamps) {
        self.push(NewMessage::command(command, stamps));
    }

    fn push(&mut self, message: NewMessage) {
        self.0.push(Recorded { message, owner: EventOwner::current() });
    }

    /// The recorded messages of one type, oldest first.
    pub fn of_type<M: 'static>(&self) -> impl Iterator<Item = &M> {
        self.waiting().filter_map(|recorded| recorded.message.payload.as_any().downcast_ref())
    }

    /// Whether nothing waits to be collected.
    pub fn is_empty(&self) -> bool {
        self.waiting().next().is_none()
    }

    /// Moves all of `other` to the end of this.
    pub fn append(&mut self, other: &mut Self) {
        self.0.append(&mut other.0);
    }

    /// Drops all recorded messages, without failing the handler.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    fn waiting(&self) -> impl Iterator<Item = &Recorded> {
        self.0.iter().filter(|recorded| recorded.is_pending())
    }

    pub(super) fn take(&mut self) -> impl Iterator<Item = NewMessage> {
        self.0.drain(..).filter(Recorded::is_pending).map(|recorded| recorded.message)
    }
}

impl Drop for RecordedEvents {
    fn drop(&mut self) {
        for recorded in self.waiting() {
            if let Some(owner) = recorded.owner.clone().or_else(EventOwner::current) {
                owner.blame(&format!(
                    "an entity whose `{}` was never collected; call `events.collect(&mut entity)`, or `clear()` its events",
                    recorded.message.ty.name()
                ));
            }
        }
    }
}

impl Clone for RecordedEvents {
    fn clone(&self) -> Self {
        Self::new()
    }
}

impl PartialEq for RecordedEvents {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for RecordedEvents {}

impl fmt::Debug for RecordedEvents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.waiting().map(|recorded| recorded.message.ty.name())).finish()
    }
}

/// An entity that [`Events::collect`](crate::Events::collect) can take events from.
#[diagnostic::on_unimplemented(
    message = "`{Self}` does not record events",
    note = "give it a field of the type `RecordedEvents`, and `#[derive(RecordsEvents)]`"
)]
pub trait RecordsEvents {
    /// The entity's list. An entity with parts can [`append`](RecordedEvents::append) their lists first.
    fn recorded_events(&mut self) -> &mut RecordedEvents;
}

impl RecordsEvents for RecordedEvents {
    fn recorded_events(&mut self) -> &mut Self {
        self
    }
}
