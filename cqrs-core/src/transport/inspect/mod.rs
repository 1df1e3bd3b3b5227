//! How operators read a back end's messages, and change those that wait.
//!
//! [`Transport::browse`] gives only headers, oldest first. A page or a search also needs the bodies, the
//! newest failures first, and the state of a waiting message, which each built-in back end provides
//! through [`Inspect`]. [`custom`] does what it can for any other.

mod custom;
mod snapshot;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

pub(crate) use self::custom::CustomInspector;
pub(crate) use self::snapshot::{Snapshot, SnapshotCache};
use super::{Packet, Position, Shelf, Transport, TransportResult, Verdict};

/// A page ends with the message that reaches this many bytes.
pub(crate) const MAX_PAGE_BYTES: usize = 4 << 20;

/// Nothing renews an operator's lease, so it has to outlast any one change.
pub(crate) const OPERATOR_LEASE: Duration = Duration::from_secs(60);

/// A part of a back end's messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Section {
    /// The failure store, newest first.
    Failed,
    /// The whole queue, newest first, as the queue of a failure transport is read.
    Queued,
    /// The messages that are due, in about the order in which workers will take them.
    Ready,
    /// The messages that are not yet due, the next one first.
    Delayed,
    /// The messages that workers hold.
    Running,
}

impl Section {
    pub(crate) fn shelf(self) -> Shelf {
        if self == Self::Failed { Shelf::Failed } else { Shelf::Queue }
    }

    pub(crate) fn is_newest_first(self) -> bool {
        matches!(self, Self::Failed | Self::Queued)
    }
}

/// What a back end can tell about the messages that wait in its queue.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum WaitingList {
    ByState,
    /// [`Section::Ready`] has them all, whatever their state.
    Undivided,
    /// Listing them would keep them from the workers.
    Unavailable,
}

#[derive(Clone)]
pub(crate) struct PageRequest {
    pub(crate) section: Section,
    /// The cursor of an earlier entry or page. It stays valid when messages come and go.
    pub(crate) after: Option<String>,
    pub(crate) most: usize,
    /// If it has any, the back end may leave out each message whose headers contain none of them. They
    /// consist of ASCII letters, digits and hyphens.
    pub(crate) ids: Arc<[String]>,
    /// Whether the reader will ask again and again. A back end for which a listing is costly may then answer
    /// from an earlier one.
    pub(crate) polls: bool,
}

#[derive(Default)]
pub(crate) struct Page {
    pub(crate) entries: Vec<Entry>,
    /// The cursor for the next page, or `None` at the end. A page before the end may be empty.
    pub(crate) next: Option<String>,
    /// If the page comes from an earlier listing, and the section has changed since: that listing's age.
    pub(crate) outdated_by: Option<Duration>,
}

impl Page {
    pub(crate) fn new(entries: Vec<Entry>, next: Option<String>) -> Self {
        Self { entries, next, outdated_by: None }
    }
}

#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) position: Position,
    pub(crate) cursor: String,
    pub(crate) packet: Packet,
    /// When the message was stored, or is due, in Unix milliseconds.
    pub(crate) time: Option<i64>,
    pub(crate) obstacle: Option<Obstacle>,
    /// Whether the packet's body was left out to save memory.
    pub(crate) lacks_body: bool,
}

/// Why an operator can neither run nor withdraw a waiting message.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Obstacle {
    /// It waits for an earlier message with its ordering key.
    OrderingKey,
    /// It is still in its topic's log, which all subscriptions share.
    TopicLog,
    /// It is meant for the other consumer groups of its Redis stream too.
    #[cfg(feature = "redis")]
    OtherGroups,
}

impl Entry {
    pub(crate) fn new(position: Position, cursor: String, packet: Packet) -> Self {
        Self { position, cursor, packet, time: None, obstacle: None, lacks_body: false }
    }
}

#[async_trait]
pub(crate) trait Inspect: Send + Sync {
    fn transport(&self) -> &dyn Transport;

    fn waiting_list(&self) -> WaitingList {
        WaitingList::ByState
    }

    async fn page(&self, request: &PageRequest) -> TransportResult<Page>;

    /// Reads one message of a page again.
    async fn get(&self, shelf: Shelf, at: &Position) -> TransportResult<Option<Packet>> {
        self.transport().peek(shelf, at).await
    }

    /// Makes a delayed message due. Returns false if it is gone, or cannot be taken.
    async fn run_now(&self, at: &Position) -> TransportResult<bool> {
        let due = |packet: &Packet| Verdict::Retry {
            headers: packet.headers.clone(),
            delay: Duration::ZERO,
        };
        settle_waiting(self.transport(), at, due).await
    }

    /// Deletes a waiting message. Returns false if it is gone, or cannot be taken.
    async fn remove(&self, at: &Position) -> TransportResult<bool> {
        settle_waiting(self.transport(), at, |_| Verdict::Done).await
    }
}

/// Leases one waiting message, so that no worker has it, and applies a verdict to it.
pub(crate) async fn settle_waiting(
    transport: &dyn Transport,
    at: &Position,
    verdict: impl FnOnce(&Packet) -> Verdict + Send,
) -> TransportResult<bool> {
    let mut taken = transport.take(Shelf::Queue, std::slice::from_ref(at), OPERATOR_LEASE).await?;
    let Some(one) = taken.pop() else { return Ok(false) };
    Ok(transport.settle(&[(one.lease, verdict(&one.packet))]).await? == [true])
}
