//! The places in which an app keeps messages, and a message that was read from one.
//!
//! A failed message is in one of three: the store that a back end keeps for its transport, the queue of a
//! failure transport, or the outbox's store for messages that a transport has refused.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::bus::AppInner;
use crate::codec::{self, History, Packet, RecordedError, header};
use crate::message::BusError;
use crate::transport::inspect::{Entry, Section, WaitingList};
use crate::transport::{Endpoint, Position, Queue};

/// What has become of the messages in a [`Store`].
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum MessageState {
    Outbox,
    Delayed,
    Ready,
    Running,
    Failed,
}

impl MessageState {
    /// The states before the end, in the order in which a message passes through them.
    pub(crate) const OPEN: [Self; 4] = [Self::Outbox, Self::Delayed, Self::Ready, Self::Running];
}

/// One section of one queue.
pub(crate) struct Store {
    /// Names it in cursors and links.
    pub(crate) key: String,
    /// The transport that it belongs to.
    pub(crate) transport: Arc<str>,
    pub(crate) queue: Arc<Queue>,
    pub(crate) section: Section,
    pub(crate) state: MessageState,
    /// Whether it has wanted messages only if the app's configuration has changed.
    pub(crate) is_unlikely: bool,
    /// The app's queues that have a serializer, which may be needed to tell a message's name.
    with_serializers: Vec<Arc<Queue>>,
}

impl Store {
    fn new(app: &AppInner, transport: &Endpoint, queue: &Arc<Queue>, section: Section) -> Self {
        let queues = app.transports.iter().flat_map(|transport| &transport.queue);
        Self {
            key: format!("{}.{section:?}", queue.name).replace(' ', "_"),
            transport: Arc::clone(&transport.name),
            queue: Arc::clone(queue),
            section,
            state: MessageState::Failed,
            is_unlikely: false,
            with_serializers: queues
                .filter(|it| it.settings.serializer.is_some())
                .cloned()
                .collect(),
        }
    }

    /// The failure stores, or with `only`, those that may have a message which was sent to that transport
    /// or lies in it.
    pub(crate) fn of_failures(app: &AppInner, only: Option<&str>) -> Vec<Arc<Self>> {
        let named = only.and_then(|name| app.transport(name)?.queue.as_ref());
        let its_failures = named.and_then(|queue| queue.settings.failure_transport.as_deref());
        // An app for tests has its transports in memory, which refuse nothing.
        let database = app.database.as_ref().filter(|_| !app.is_for_tests());
        let (mut all, mut refused) = (Vec::new(), Vec::new());
        for transport in &app.transports {
            let Some(queue) = &transport.queue else { continue };
            let is_named = only.is_none_or(|name| *name == *transport.name);
            let is_unlikely = !is_named && its_failures != Some(&transport.name);
            let store =
                |queue, section| Self { is_unlikely, ..Self::new(app, transport, queue, section) };
            if transport.holds_failures {
                all.extend([Section::Queued, Section::Failed].map(|it| store(queue, it)));
            } else if transport.is_consumed && is_named {
                all.push(store(queue, Section::Failed));
            }
            let outbox = database.filter(|_| transport.is_consumed && is_named);
            let outbox = outbox.and_then(|database| database.outbox_failure_store(queue));
            refused.extend(outbox.map(|queue| store(queue, Section::Failed)));
        }
        all.into_iter().chain(refused).map(Arc::new).collect()
    }

    /// The messages of a transport that are in one of the [open states](MessageState::OPEN), if they can be
    /// listed.
    pub(crate) fn of_open(
        app: &AppInner,
        transport: &Endpoint,
        state: MessageState,
    ) -> Option<Arc<Self>> {
        let queue = transport.queue.as_ref().filter(|_| !transport.holds_failures)?;
        let (queue, section) = match (state, queue.inspector.waiting_list()) {
            (MessageState::Outbox, _) => {
                (app.database.as_ref()?.outbox_contents(queue)?, Section::Queued)
            }
            (MessageState::Ready, WaitingList::ByState | WaitingList::Undivided) => {
                (queue, Section::Ready)
            }
            (MessageState::Delayed, WaitingList::ByState) => (queue, Section::Delayed),
            (MessageState::Running, WaitingList::ByState) => (queue, Section::Running),
            _ => return None,
        };
        Some(Arc::new(Self { state, ..Self::new(app, transport, queue, section) }))
    }

    /// The store with this key.
    pub(crate) fn named(app: &AppInner, key: &str) -> Option<Arc<Self>> {
        let open = crate::admin::backlog::transports(app).flat_map(|transport| {
            MessageState::OPEN.into_iter().filter_map(|state| Self::of_open(app, transport, state))
        });
        Self::of_failures(app, None).into_iter().chain(open).find(|store| store.key == key)
    }

    /// The message at a position, if there is one. A back end may have reused the position for another.
    pub(crate) async fn get(
        self: &Arc<Self>,
        position: &Position,
    ) -> Result<Option<StoredMessage>, BusError> {
        let (shelf, at) = (self.section.shelf(), position.clone());
        let found = self.queue.inspect(|it| async move { it.get(shelf, &at).await }).await;
        let found = found.map_err(|error| self.queue.failed("cannot be read", error))?;
        let entry = found.map(|packet| Entry::new(position.clone(), String::new(), packet));
        Ok(entry.map(|entry| StoredMessage::new(self, entry)))
    }
}

/// A message, and where it was found.
#[derive(Clone)]
pub(crate) struct StoredMessage {
    pub(crate) store: Arc<Store>,
    pub(crate) entry: Entry,
    pub(crate) history: History,
}

impl StoredMessage {
    pub(super) fn new(store: &Arc<Store>, entry: Entry) -> Self {
        let history = History::from_packet(&entry.packet);
        let mut message = Self { store: Arc::clone(store), history, entry };
        // The name tells which fields are secret, and no worker may have recorded it yet.
        if message.history.name.is_none() {
            message.history.name = message.name_by_serializer();
        }
        message
    }

    fn name_by_serializer(&self) -> Option<String> {
        let origin = self.store.with_serializers.iter().find(|it| *it.name == *self.origin())?;
        let serializer = origin.settings.serializer.as_deref()?;
        codec::undo_serializer(self.packet(), serializer).ok()?.headers.remove(header::TYPE)
    }

    pub(crate) fn packet(&self) -> &Packet {
        &self.entry.packet
    }

    /// The message's id. A message that another program wrote straight to a queue has none, so its queue
    /// and position stand in.
    pub(crate) fn id(&self) -> String {
        let stand_in = || format!("{}:{}", self.store.queue.name, self.entry.position);
        self.packet().header(header::ID).map_or_else(stand_in, str::to_owned)
    }

    pub(crate) fn name(&self) -> &str {
        self.history.name.as_deref().or(self.packet().header(header::TYPE)).unwrap_or("(no type)")
    }

    /// The transport to which the message was first sent.
    pub(crate) fn origin(&self) -> &str {
        self.history.origin.as_deref().unwrap_or(&self.store.transport)
    }

    /// The name of its job's record, as in [`header::JOB`].
    pub(crate) fn job(&self) -> Option<&str> {
        self.packet().header(header::JOB).or(self.history.job.as_deref())
    }

    pub(crate) fn last_error(&self) -> Option<&RecordedError> {
        self.history.errors.last()
    }

    /// In Unix milliseconds: when it came into its store, as well as that is known.
    pub(super) fn stored_at(&self) -> i64 {
        let failed_at = || i64::try_from(self.last_error()?.at).ok()?.checked_mul(1000);
        self.entry.time.or_else(failed_at).unwrap_or(0)
    }

    /// Tells this failure from every other, also from a later one of the same message.
    pub(crate) fn failure_key(&self) -> u64 {
        hash((&self.store.key, &self.entry.position, revision(self.packet(), &self.history)))
    }

    /// The message with its body, which a listing of very many may have left out. If it has left its
    /// store meanwhile, it stays as it is.
    pub(crate) async fn with_body(self) -> Result<Self, BusError> {
        if !self.entry.lacks_body {
            return Ok(self);
        }
        Ok(self.store.get(&self.entry.position).await?.unwrap_or(self))
    }
}

/// Changes whenever the message fails again.
pub(super) fn revision(packet: &Packet, history: &History) -> u64 {
    hash((packet.header(header::ID), history.attempts, history.replays))
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = std::hash::DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
