//! The contract between event sourcing and its storage, and the records that pass between them.
//!
//! [`EventStoreBackend`] has two implementations: one in the app's SQL database, and one in memory.

mod memory;
#[cfg(feature = "_sql")]
mod positions;
#[cfg(feature = "_sql")]
mod rows;
#[cfg(feature = "_sql")]
mod sql;

use std::fmt::Display;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

pub(crate) use self::memory::MemoryBackend;
#[cfg(feature = "_sql")]
pub(crate) use self::sql::SqlBackend;
use super::RawEvent;
use crate::bus::Scope;
use crate::message::text::{clip, printable};
use crate::message::{BusError, ErrorKind, MessageId, Stamps};

/// The maximum number of events that a read holds in memory.
pub(super) const PAGE_SIZE: usize = 512;

/// The maximum number of events that one statement replays. They are streamed, and not held in
/// memory.
pub(super) const REPLAY_PAGE_SIZE: usize = 16_384;

/// The largest JSON of an event or a snapshot. MariaDB accepts packets of 16 MiB by default.
pub(super) const MAX_JSON_BYTES: usize = 15 << 20;

/// The longest stream id, aggregate name or projection name.
const MAX_NAME_BYTES: usize = 255;

/// How much of an invalid stream id an error quotes.
const MAX_SHOWN_ID_BYTES: usize = 60;

/// A borrowed view of a stored event, with only the fields that a replay needs.
pub(crate) struct EventRef<'a> {
    pub(super) version: u64,
    pub(super) position: u64,
    pub(super) name: &'a [u8],
    pub(super) schema_version: u32,
    pub(super) json: &'a [u8],
}

impl EventRef<'_> {
    /// Copies the event into a record without ids or a time, which upcasters and error messages do
    /// not need.
    pub(super) fn record(&self, stream: &Stream) -> Record {
        Record {
            aggregate: stream.aggregate.into(),
            stream_id: Arc::clone(&stream.id),
            version: self.version,
            position: self.position,
            id: MessageId::NIL,
            correlation_id: MessageId::NIL,
            causation_id: None,
            recorded_at: 0,
            stamps_json: Bytes::new(),
            stamps: Stamps::new(),
            event: RawEvent {
                name: String::from_utf8_lossy(self.name).into(),
                schema_version: self.schema_version,
                json: Bytes::copy_from_slice(self.json),
            },
        }
    }
}

/// Stores events, snapshots and the checkpoints of projections.
///
/// A method with a `scope` runs in the transaction of that unit of work. The others see only
/// committed data.
///
/// An event gets its position only once it has committed, so a later commit can never be ordered
/// before it.
#[async_trait]
pub(crate) trait EventStoreBackend: Send + Sync {
    /// Reads up to `limit` events of a stream that come after `version`.
    async fn read(
        &self,
        scope: &Scope,
        stream: &Stream,
        version: u64,
        limit: usize,
    ) -> Result<Vec<Record>, BusError>;

    /// Like [`read`](Self::read), for up to [`REPLAY_PAGE_SIZE`] events, but passes each to `visit`
    /// as it arrives.
    async fn replay(
        &self,
        scope: &Scope,
        stream: &Stream,
        version: u64,
        limit: usize,
        visit: &mut (dyn for<'a> FnMut(EventRef<'a>) + Send),
    ) -> Result<(), BusError> {
        for Record { version, position, event, .. } in
            self.read(scope, stream, version, limit).await?
        {
            let RawEvent { name, schema_version, json } = event;
            visit(EventRef {
                version,
                position,
                name: name.as_bytes(),
                schema_version,
                json: &json,
            });
        }
        Ok(())
    }

    /// Appends `records`. Returns false if the stream is not at the version `expected`, and the
    /// caller must then roll `scope` back.
    async fn append(
        &self,
        scope: &Scope,
        stream: &Stream,
        expected: u64,
        records: &[Record],
    ) -> Result<bool, BusError>;

    async fn snapshot(&self, scope: &Scope, stream: &Stream) -> Result<Option<Snapshot>, BusError>;

    /// Replaces the stream's snapshot, if that still has the checksum `seen`, or there is none and `seen`
    /// is 0. A state that was loaded before a rewrite so never becomes a snapshot after it.
    async fn save_snapshot(
        &self,
        scope: &Scope,
        stream: &Stream,
        snapshot: &Snapshot,
        seen: i64,
    ) -> Result<(), BusError>;

    /// Locks all projections, so that none applies a payload that it has read before. Waits for any other
    /// rewrite of the stream too, and puts a [`Snapshot::tombstone`] in place of its snapshot. Later reads
    /// in `scope` see what that other rewrite has done.
    async fn begin_rewrite(&self, scope: &Scope, stream: &Stream) -> Result<(), BusError>;

    /// Replaces the name, the schema version and the JSON of one event.
    async fn replace(
        &self,
        scope: &Scope,
        stream: &Stream,
        version: u64,
        event: RawEvent,
    ) -> Result<(), BusError>;

    /// Reads committed events with their positions: those of `stream` after the version `after`, or
    /// without a stream, all after the position `after`.
    async fn read_committed(
        &self,
        stream: Option<Stream>,
        after: u64,
        limit: usize,
    ) -> Result<Vec<Record>, BusError>;

    /// Reads committed events in any order, each with the number after which to go on. Unlike
    /// [`read_committed`](Self::read_committed), it writes nothing, and creates no table.
    async fn scan(&self, after: u64, limit: usize) -> Result<Vec<(u64, Record)>, BusError>;

    /// Assigns a position to every committed event, and then returns the highest position and all
    /// checkpoints.
    async fn overview(&self) -> Result<Overview, BusError>;

    /// Whether any stream of the aggregate has an event with one of these names.
    async fn has_event(
        &self,
        aggregate: Arc<str>,
        names: Vec<&'static str>,
    ) -> Result<bool, BusError>;

    /// Creates a projection's checkpoint at position 0, unless it exists.
    async fn register_projection(&self, projection: &'static str) -> Result<(), BusError>;

    /// Locks a projection until the unit of work ends. Returns its checkpoint, and up to `limit`
    /// events after that.
    ///
    /// If another unit holds the lock, this returns `None`, unless `wait` is set.
    async fn lock_projection(
        &self,
        scope: &Scope,
        projection: &'static str,
        wait: bool,
        limit: usize,
    ) -> Result<Option<(u64, Vec<Record>)>, BusError>;

    /// Moves a projection's checkpoint to `position`, and clears its error.
    async fn save_checkpoint(
        &self,
        scope: &Scope,
        projection: &'static str,
        position: u64,
    ) -> Result<(), BusError>;

    /// Records why a projection cannot get past `position`, unless its checkpoint has moved
    /// meanwhile.
    async fn record_failure(
        &self,
        projection: &'static str,
        position: u64,
        error: String,
    ) -> Result<(), BusError>;
}

/// Identifies the events of one aggregate instance.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Stream {
    pub(super) aggregate: &'static str,
    pub(super) id: Arc<str>,
}

/// Whether every supported database can store `name` unchanged in a key.
pub(crate) fn is_valid_name(name: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains('\0')
}

impl Stream {
    pub(super) fn new(aggregate: &'static str, id: impl Display) -> Result<Self, BusError> {
        let id = id.to_string();
        if !is_valid_name(&id) {
            let text = format!(
                "`{}` cannot be the id of a stream of `{aggregate}`: use 1 to 255 bytes, and no NUL",
                printable(&clip(&id, MAX_SHOWN_ID_BYTES))
            );
            return Err(BusError::new(ErrorKind::Misuse, text));
        }
        Ok(Self { aggregate, id: id.into() })
    }
}

/// An event as it was saved.
#[derive(Clone)]
pub(crate) struct Record {
    pub(super) aggregate: Arc<str>,
    pub(super) stream_id: Arc<str>,
    pub(super) version: u64,
    /// The position among all events, or 0 until one is assigned.
    pub(super) position: u64,
    /// When the event was saved, in milliseconds since 1970. The back end sets it.
    pub(super) recorded_at: u64,
    pub(super) id: MessageId,
    pub(super) correlation_id: MessageId,
    pub(super) causation_id: Option<MessageId>,
    /// Empty if the event has no stored stamps.
    pub(super) stamps_json: Bytes,
    /// Empty until `Sourcing::open` has decoded them.
    pub(super) stamps: Stamps,
    pub(super) event: RawEvent,
}

// `Stored` is unwind-safe. Only the stamps keep the compiler from seeing that, and they are never changed.
impl std::panic::UnwindSafe for Record {}
impl std::panic::RefUnwindSafe for Record {}

impl Record {
    /// Creates the records that follow the version `last`. Each event comes with its message id,
    /// correlation id and causation id.
    pub(super) fn sequence(
        stream: &Stream,
        last: u64,
        events: impl IntoIterator<Item = (RawEvent, (MessageId, MessageId, Option<MessageId>))>,
        stamps_json: &Bytes,
    ) -> Vec<Self> {
        let records = events.into_iter().zip(1..).map(
            |((event, (id, correlation_id, causation_id)), step)| Self {
                aggregate: stream.aggregate.into(),
                stream_id: Arc::clone(&stream.id),
                version: last.saturating_add(step),
                position: 0,
                recorded_at: 0,
                id,
                correlation_id,
                causation_id,
                stamps_json: stamps_json.clone(),
                stamps: Stamps::new(),
                event,
            },
        );
        records.collect()
    }
}

/// An aggregate's serialized state at one version of its stream.
#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(super) version: u64,
    /// A hash of the state and of everything that it depends on. Its column is called `seal`.
    pub(super) checksum: i64,
    pub(super) state: Bytes,
}

impl Snapshot {
    /// Holds no state, and no load uses it. Its checksum differs from any that a load has seen.
    fn tombstone() -> Self {
        Self { version: 0, checksum: fastrand::i64(1..), state: Bytes::new() }
    }
}

/// The end of the event log, and the progress of all projections.
#[derive(Default)]
pub(crate) struct Overview {
    /// The highest position.
    pub(crate) head: u64,
    pub(super) checkpoints: Vec<Checkpoint>,
}

impl Overview {
    pub(super) fn checkpoint(&self, projection: &str) -> Option<&Checkpoint> {
        self.checkpoints.iter().find(|checkpoint| checkpoint.name == projection)
    }
}

/// The progress of one projection, and its failures at the next event.
#[derive(Clone, Default)]
pub(super) struct Checkpoint {
    pub(super) name: String,
    pub(super) position: u64,
    pub(super) failures: u64,
    pub(super) error: String,
}
