//! The state behind an [`App`](crate::App) and its buses.

use std::any::TypeId;
use std::collections::{HashMap, HashSet};
use std::fmt::Display;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::{AppRef, Bus, Constructor, Entry};
use crate::clock::Clock;
use crate::codec::upcast::Upcasters;
use crate::message::stamp::StampType;
use crate::message::{BusError, Envelope, ErrorKind, Event, MessageKind, MessageType};
use crate::registry::Extensions;
use crate::registry::services::Services;
use crate::telemetry::Profiler;
use crate::transaction::AppDatabase;
#[cfg(feature = "_sql")]
use crate::transaction::OutboundMessage;
use crate::transaction::jobs::Jobs;
use crate::transport::{Endpoint, Outgoing, Queue, SharedState};

pub(crate) struct AppInner {
    /// The default bus of each kind, in the order of [`MessageKind::ALL`], and then the named ones.
    pub(crate) buses: Vec<Bus>,
    pub(crate) services: Services<Constructor>,
    pub(crate) transports: Vec<Endpoint>,
    /// Routable messages, by their names on the wire and by their aliases.
    pub(crate) on_wire: HashMap<&'static str, &'static MessageType>,
    pub(crate) stamps: HashMap<&'static str, &'static StampType>,
    /// The stamp and message types about whose serialization a warning has been logged.
    pub(crate) warned_types: Mutex<HashSet<TypeId>>,
    pub(crate) upcasters: Upcasters,
    /// A test app's prefix for its outbox and deduplication keys, so that tests can share a database.
    pub(crate) namespace: Option<String>,
    pub(crate) policy: Policy,
    pub(crate) clock: Clock,
    /// `None` if the app has neither a queue nor a database.
    pub(crate) shared_state: Option<SharedState>,
    pub(crate) database: Option<Arc<AppDatabase>>,
    /// `None` if the app has no place for the records of jobs.
    pub(crate) jobs: Option<Arc<Jobs>>,
    pub(crate) extensions: Extensions,
    /// Only a [`TestApp`](crate::testing::TestApp) has a recorder.
    pub(crate) recorder: Option<Arc<dyn TestRecorder>>,
    pub(crate) profiler: Option<Arc<Profiler>>,
}

impl AppInner {
    /// Replaces the name of a key's transport with the one that is stored, which on a topic names the service too.
    pub(crate) fn use_stored_transport_name(&self, key: &mut crate::transaction::InboxKey) {
        if let Some(queue) = self.transport(&key.transport).and_then(|it| it.queue.as_ref()) {
            key.transport = queue.stored_name();
        }
    }

    pub(crate) fn is_for_tests(&self) -> bool {
        self.recorder.is_some()
    }

    /// The records of jobs. `what` names the thing that needs them, for the error.
    pub(crate) fn jobs_for(&self, what: impl Display) -> Result<&Arc<Jobs>, BusError> {
        self.jobs.as_ref().ok_or_else(|| {
            let text = format!(
                "{what} needs a record that its sender and its worker share, and the app has no place for that; \
                 add `.database(pool)`, or keep all transports in one SQL database"
            );
            BusError::new(ErrorKind::Routing, text)
        })
    }

    pub(crate) fn has_subscribers<E: Event>(&self) -> bool {
        self.buses.iter().any(|bus| bus.handles(TypeId::of::<E>()))
    }

    /// What the envelope's bus does with its message.
    #[inline]
    pub(crate) fn entry_of(&self, envelope: &Envelope) -> &Entry {
        self.buses[envelope.parts.bus_index].entry(envelope.parts.ty)
    }

    pub(crate) fn transport(&self, name: &str) -> Option<&Endpoint> {
        self.transports.iter().find(|transport| &*transport.name == name)
    }

    /// The index of the bus with this name and kind.
    pub(crate) fn bus_named(&self, name: &str, kind: MessageKind) -> Option<usize> {
        self.buses.iter().position(|bus| bus.kind == kind && bus.name == name)
    }

    /// The index of the first bus that handles `ty`, or else of the default bus of its kind.
    pub(crate) fn bus_for(&self, ty: &MessageType) -> usize {
        let handles = |bus: &Bus| bus.kind == ty.kind && bus.handles(ty.key.id);
        self.buses.iter().position(handles).unwrap_or(ty.kind as usize)
    }
}

/// Records what a test app has committed, for the test's assertions.
pub(crate) trait TestRecorder: Send + Sync {
    fn sent(&self, queue: &Queue, ty: &'static MessageType, message: &Outgoing);

    fn published(&self, event: &Arc<dyn Event>);

    /// Brings the app's queues one step further, for somebody who waits for a job: handles what is due,
    /// or else skips to the next message, but not past `until`.
    fn work(&self, app: &AppRef, until: Option<i64>) -> BoxFuture<'static, TestStep>;
    /// A message has been written to a transaction of the user's own, which may yet roll back.
    #[cfg(feature = "_sql")]
    fn written(&self, sends: &[OutboundMessage], event: Option<Arc<dyn Event>>);
}

/// What [`TestRecorder::work`] has achieved.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum TestStep {
    Progressed,
    /// Nothing is due or delayed, and another task is handling a message.
    Busy,
    /// Nothing is left to do.
    Idle,
}

/// The builder's settings for how messages are dispatched.
#[derive(Clone, Copy)]
pub(crate) struct Policy {
    pub(crate) sequential_commands: bool,
    pub(crate) refuse_unheard_events: bool,
    pub(crate) max_chain_length: usize,
}

const DEFAULT_MAX_CHAIN_LENGTH: usize = 64;

impl Default for Policy {
    fn default() -> Self {
        Self {
            sequential_commands: false,
            refuse_unheard_events: false,
            max_chain_length: DEFAULT_MAX_CHAIN_LENGTH,
        }
    }
}
