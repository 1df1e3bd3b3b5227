//! What a unit of work needs from the app's database. The folder `sql` provides it, and so does the
//! event store in memory, which has neither an outbox nor an inbox.

use std::any::Any;
use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use async_trait::async_trait;
use tokio::sync::watch;

use super::handler::adapter::Handler;
use super::outbound::send::OutboundMessage;
use crate::message::{BusError, CausationChain, MessageId};
use crate::transport::{Lease, Queue};

#[async_trait]
pub(crate) trait Storage: Any + Send + Sync {
    /// The outermost level of a new unit. It touches nothing until it is used.
    fn open_unit(self: Arc<Self>) -> Arc<dyn Level>;

    /// Relays what is in the outbox and clears what has expired, for as long as it is polled.
    async fn sweep(&self) {}

    /// Closes its own connections. A later use opens new ones.
    async fn close(&self) {}

    /// Whether a unit's messages for `queue` go through the outbox.
    fn relays_to(&self, _queue: &Queue) -> bool {
        false
    }

    /// The failure store for the outbox's messages that `queue` has refused.
    fn refused(&self, _queue: &Queue) -> Option<&Arc<Queue>> {
        None
    }

    /// Relays what is in the outbox now.
    async fn relay(&self) {}

    /// In an app for tests, the ids of the messages that have been committed to the outbox.
    async fn committed_ids(&self) -> HashSet<String> {
        HashSet::new()
    }

    /// How many messages for `queue` are in the outbox.
    async fn in_outbox(&self, _queue: &Queue) -> Result<u64, BusError> {
        Ok(0)
    }
}

/// A unit's transaction, or a savepoint in it.
#[async_trait]
pub(crate) trait Level: Any + Send + Sync {
    fn nest(self: Arc<Self>) -> Arc<dyn Level>;

    /// Ends a savepoint, and keeps its writes.
    fn keep(&self) -> Result<(), BusError>;

    /// Rolls back, unless it has been kept or sealed.
    fn undo(&self);

    /// Notes that a handler can write, so that the unit's messages belong in its transaction.
    fn want(&self) {}

    fn is_wanted(&self) -> bool {
        false
    }

    /// Whether the transaction has met a serialization failure or a deadlock, so that a new one may succeed.
    fn has_lost_race(&self) -> bool {
        false
    }

    /// Whether deduplication keys that are kept in its database can be taken in the transaction.
    fn can_take_keys(&self) -> bool {
        true
    }

    /// Has the commit tell `news`.
    fn after_commit(&self, news: &watch::Sender<()>);

    /// Names the deliveries that the unit handles. Each takes effect once.
    fn expect(&self, _tickets: Vec<InboxKey>) {}

    /// Takes back the tickets at these places, whose messages have failed.
    fn withdraw(&self, _places: Vec<usize>) {}

    /// The places of the tickets that an earlier unit has committed. With any, this one is void.
    fn repeats(&self) -> Vec<usize> {
        Vec::new()
    }

    /// Ends the use of the unit, and tells whether there is a transaction to [`commit`](Self::commit).
    fn seal(&self, has_sends: bool) -> Result<bool, BusError>;

    /// Writes `sends` and commits. With `takes_keys`, it also removes the duplicates among them.
    async fn commit(
        &self,
        sends: &mut Vec<OutboundMessage>,
        takes_keys: bool,
    ) -> Result<(), BusError>;
}

/// One handler's share of one delivery.
#[derive(Clone)]
pub(crate) struct InboxKey {
    pub(crate) id: MessageId,
    pub(crate) transport: Arc<str>,
    pub(crate) handler: Arc<str>,
    /// For a sole handler, whose commit can be the acknowledgement.
    pub(crate) acknowledgement: Option<Arc<Acknowledgement>>,
}

impl InboxKey {
    pub(crate) fn new(
        message: &CausationChain,
        handler: &Handler,
        acknowledgement: Option<Arc<Acknowledgement>>,
    ) -> Self {
        let transport: Arc<str> = message.transport().unwrap_or_default().into();
        Self {
            id: message.id(),
            transport,
            handler: Arc::clone(&handler.stored_name),
            acknowledgement,
        }
    }
}

pub(crate) struct Acknowledgement {
    pub(crate) queue: Arc<Queue>,
    pub(crate) lease: Lease,
    pub(crate) is_committed: AtomicBool,
}

/// A scope's or a pass's place in its unit's transaction. There is none in an app without a database.
#[derive(Default)]
pub(crate) struct Stake {
    pub(crate) level: Option<Arc<dyn Level>>,
    is_owner: bool,
}

impl Stake {
    pub(crate) fn new_unit(storage: Option<&Arc<dyn Storage>>) -> Self {
        Self { level: storage.map(|storage| Arc::clone(storage).open_unit()), is_owner: true }
    }

    pub(crate) fn nested(&self) -> Self {
        Self { level: self.level.clone().map(Level::nest), is_owner: true }
    }

    /// The same level, which the other ends.
    pub(crate) fn shared(&self) -> Self {
        Self { level: self.level.clone(), is_owner: false }
    }

    pub(crate) fn keep(&self) -> Result<(), BusError> {
        self.level.as_ref().filter(|_| self.is_owner).map_or(Ok(()), |level| level.keep())
    }

    pub(crate) fn undo(&self) {
        self.level.as_ref().filter(|_| self.is_owner).inspect(|level| level.undo());
    }

    /// The level, if it has a transaction to commit.
    pub(crate) fn seal(&self, has_sends: bool) -> Result<Option<Arc<dyn Level>>, BusError> {
        let Some(level) = &self.level else { return Ok(None) };
        Ok(level.seal(has_sends)?.then(|| Arc::clone(level)))
    }

    /// Runs a delivery's unit, and drops it as soon as it turns out to be a repeat. Then it fails with
    /// the places of the repeated tickets.
    pub(crate) async fn once<T>(
        level: Option<Arc<dyn Level>>,
        tickets: impl FnOnce() -> Vec<InboxKey>,
        unit: impl Future<Output = T>,
    ) -> Result<T, Vec<usize>> {
        let Some(level) = level else { return Ok(unit.await) };
        level.expect(tickets());
        let mut unit = std::pin::pin!(unit);
        let outcome = std::future::poll_fn(|context| match level.repeats().is_empty() {
            true => unit.as_mut().poll(context).map(Some),
            false => std::task::Poll::Ready(None),
        })
        .await;
        let repeats = level.repeats();
        outcome.filter(|_| repeats.is_empty()).ok_or(repeats)
    }
}

impl Drop for Stake {
    fn drop(&mut self) {
        self.undo();
    }
}
