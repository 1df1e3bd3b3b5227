//! An app's wiring, as the buses read it. Nothing in it changes after `build()`.

use std::any::TypeId;
use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::app_ref::Finder;
use super::clock::Clock;
use crate::bus::BoxedMiddleware;
use crate::bus::Shortcuts;
use crate::bus::domain_events::sources::Source;
use crate::bus::fanout;
use crate::bus::handler::adapter::Handler;
use crate::bus::handler::constructors::Make;
use crate::bus::outbound::send::OutboundMessage;
use crate::bus::storage::Storage;
use crate::codec::upcast::Upcasters;
use crate::message::stamp::StampType;
use crate::message::{AnyBox, Envelope, Event, MessageKind, MessageType, Payload, Phase};
use crate::registry::TypeMap;
use crate::registry::services::Services;
use crate::telemetry::Profiler;
use crate::transport::{Endpoint, SharedState};

#[derive(Default)]
pub(crate) struct AppInner {
    /// The default bus of each kind, in the order of [`MessageKind::ALL`], and then the named ones.
    pub(crate) buses: Vec<Bus>,
    pub(crate) services: Services<Make>,
    pub(crate) transports: Vec<Endpoint>,
    /// Routable messages, by their names on the wire and by their aliases.
    pub(crate) on_wire: HashMap<&'static str, &'static MessageType>,
    pub(crate) stamps: HashMap<&'static str, &'static StampType>,
    /// The stamps that a queued message has had to leave behind, and the messages that could not be
    /// read back. Each gets one warning.
    pub(crate) warned_types: parking_lot::Mutex<HashSet<TypeId>>,
    pub(crate) upcasters: Upcasters,
    /// In an app for tests, the prefix that keeps its outbox and its keys apart from others' in one database.
    pub(crate) namespace: Option<String>,
    pub(crate) policy: Policy,
    pub(crate) clock: Clock,
    /// `None` if the app has neither a queue nor a database.
    pub(crate) shared_state: Option<SharedState>,
    pub(crate) database: Option<Arc<dyn Storage>>,
    /// The event store, which only the folder `sourcing` can read.
    pub(crate) sourcing: Option<AnyBox>,
    pub(crate) sources: Vec<Source>,
    pub(crate) recorder: Option<Arc<dyn TestRecorder>>,
    pub(crate) profiler: Option<Arc<Profiler>>,
    /// Set only in the empty app behind [`BusRef::late`](crate::bus::BusRef::late).
    pub(crate) stands_in_for: Option<Finder>,
}

/// Is told what has been committed. Only an app for tests has one.
pub(crate) trait TestRecorder: Send + Sync {
    fn sent(&self, message: &OutboundMessage);
    fn published(&self, event: &Arc<dyn Event>);
    /// One message has been written to a transaction of the user's own, which may yet roll back.
    #[cfg(feature = "_sql")]
    fn written(&self, sends: &[OutboundMessage], event: Option<Arc<dyn Event>>);
}

#[derive(Clone, Copy)]
pub(crate) struct Policy {
    pub(crate) sequential_commands: bool,
    pub(crate) refuse_unheard_events: bool,
    pub(crate) max_chain_length: usize,
}

impl Default for Policy {
    fn default() -> Self {
        Self { sequential_commands: false, refuse_unheard_events: false, max_chain_length: 64 }
    }
}

impl AppInner {
    /// Whether it is a [`TestApp`](crate::testing::TestApp).
    pub(crate) fn is_for_tests(&self) -> bool {
        self.recorder.is_some()
    }

    /// Whether anybody subscribes to `E`.
    pub(crate) fn hears<E: Event>(&self) -> bool {
        let hears = |bus: &Bus| {
            bus.entries.get(&TypeId::of::<E>()).is_some_and(|entry| !entry.handlers.is_empty())
        };
        self.buses.iter().any(hears)
    }

    pub(crate) fn witness_event(&self, envelope: &Envelope) {
        if let (Some(recorder), Payload::Shared(event)) = (&self.recorder, &envelope.payload) {
            recorder.published(event);
        }
    }

    pub(crate) fn transport(&self, name: &str) -> Option<&Endpoint> {
        self.transports.iter().find(|transport| &*transport.name == name)
    }

    pub(crate) fn bus_named(&self, name: &str, kind: MessageKind) -> Option<usize> {
        self.buses.iter().position(|bus| bus.kind == kind && &*bus.name == name)
    }

    /// The first bus that handles `ty`, or else the default bus of its kind.
    pub(crate) fn home_of(&self, ty: &MessageType) -> usize {
        let handles =
            |bus: &Bus| bus.entries.get(&ty.key.id).is_some_and(|entry| !entry.handlers.is_empty());
        self.buses
            .iter()
            .position(|bus| bus.kind == ty.kind && handles(bus))
            .unwrap_or(ty.kind as usize)
    }
}

pub(crate) struct Bus {
    pub(crate) name: Arc<str>,
    pub(crate) kind: MessageKind,
    /// The middleware, outermost first.
    pub(crate) chain: Vec<BoxedMiddleware>,
    /// The same, for messages that implement `Validate`.
    pub(crate) validating_chain: Vec<BoxedMiddleware>,
    /// All handlers, in running order.
    pub(crate) handlers: Vec<Arc<Handler>>,
    pub(crate) entries: TypeMap<Entry>,
    pub(crate) shortcuts: Shortcuts,
}

impl Bus {
    pub(crate) fn chain_for(&self, ty: &MessageType) -> &[BoxedMiddleware] {
        if ty.abilities.validate.is_some() { &self.validating_chain } else { &self.chain }
    }

    /// Finds the messages between whose handlers and a dispatch without stamps nothing stands.
    pub(crate) fn find_shortcuts(&mut self, policy: Policy) {
        for entry in self.entries.values_mut() {
            let is_validated = entry.ty.abilities.validate.is_some();
            let has_middleware =
                !if is_validated { &self.validating_chain } else { &self.chain }.is_empty();
            entry.is_direct = entry.route.is_empty()
                && entry.missing_transport.is_none()
                && entry.ty.ordering_key().is_none()
                && !has_middleware
                && !(policy.refuse_unheard_events && entry.is_unheard())
                && (self.kind != MessageKind::Event
                    || entry.handlers.iter().all(|one| fanout::suits(one)));
            entry.constructed =
                entry.handlers.iter().flat_map(|one| &one.constructed).copied().collect();
        }
        let handlers = self
            .entries
            .values()
            .filter(|entry| entry.is_direct && self.kind != MessageKind::Event)
            .filter_map(|entry| Some((entry.ty, &**entry.handlers.first()?)));
        self.shortcuts = Shortcuts::new(
            &handlers.filter(|(_, handler)| !handler.options.blocking).collect::<Vec<_>>(),
        );
    }

    /// A generic type is not registered, so its entry is worked out when it turns up.
    pub(crate) fn entry(&self, ty: &'static MessageType) -> Cow<'_, Entry> {
        match self.entries.get(&ty.key.id) {
            Some(entry) => Cow::Borrowed(entry),
            None => Cow::Owned(self.new_entry(ty, Vec::new())),
        }
    }

    pub(crate) fn new_entry(&self, ty: &'static MessageType, route: Vec<usize>) -> Entry {
        let handlers = self.handlers.iter().filter(|handler| handler.takes(ty));
        let handlers: Vec<Arc<Handler>> = handlers.cloned().collect();
        Entry {
            ty,
            handlers,
            route,
            missing_transport: None,
            is_direct: false,
            constructed: Vec::new(),
        }
    }
}

/// What one bus does with one type of message.
#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) ty: &'static MessageType,
    pub(crate) handlers: Vec<Arc<Handler>>,
    /// Positions in [`AppInner::transports`].
    pub(crate) route: Vec<usize>,
    /// A transport of its route that the app lacks. Only a message outside `only_modules` has one.
    pub(crate) missing_transport: Option<String>,
    /// Whether it may take a short way, once the services at the positions in `constructed` are built.
    pub(crate) is_direct: bool,
    pub(crate) constructed: Vec<usize>,
}

impl Entry {
    /// Whether a worker has a handler to run for such a message from `transport`.
    pub(crate) fn is_handled_from(&self, transport: &str) -> bool {
        match self.ty.kind {
            MessageKind::Event => {
                self.in_phase(Phase::AfterCommit).any(|one| one.hears_from(transport, false))
            }
            _ => !self.handlers.is_empty(),
        }
    }

    pub(crate) fn in_phase(&self, phase: Phase) -> impl Iterator<Item = &Arc<Handler>> {
        self.handlers.iter().filter(move |handler| handler.options.phase == phase)
    }

    /// How many subscribers name `transport` as their own.
    pub(crate) fn pinned_to(&self, transport: &str) -> usize {
        self.handlers
            .iter()
            .filter(|handler| handler.options.transport.as_deref() == Some(transport))
            .count()
    }

    /// Whether this is an event that goes nowhere.
    pub(crate) fn is_unheard(&self) -> bool {
        self.ty.kind == MessageKind::Event && self.handlers.is_empty() && self.route.is_empty()
    }
}
