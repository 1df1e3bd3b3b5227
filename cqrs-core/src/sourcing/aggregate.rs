//! [`Aggregate`], an entity whose state is derived from its events, and [`Root`], a loaded instance
//! of one.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use super::backend::Stream;
use super::{Snapshots, Storable};
use crate::bus::EventOwner;
use crate::message::Event;
use crate::message::text::printable;

/// An entity that is stored as its events. It starts from its `Default`.
///
/// ```standalone_crate
/// use cqrs_core::prelude::*;
///
/// #[derive(Default)]
/// struct Account {
///     balance: i64,
/// }
///
/// #[as_message(name = "account")]
/// #[derive(Event, serde::Serialize, serde::Deserialize)]
/// enum AccountEvent {
///     Deposited(i64),
/// }
///
/// impl Aggregate for Account {
///     const NAME: &'static str = "account";
///     type Event = AccountEvent;
///
///     fn apply(&mut self, AccountEvent::Deposited(amount): &AccountEvent) {
///         self.balance += amount;
///     }
/// }
///
/// struct Deposit(u32, i64);
///
/// #[command_handler(retry_on_conflict = 10)]
/// async fn deposit(Deposit(id, amount): &Deposit, accounts: Repository<Account>) -> anyhow::Result<i64> {
///     let mut account = accounts.load_or_default(id).await?;
///     account.apply(AccountEvent::Deposited(*amount));
///     accounts.save(&mut account).await?;
///     Ok(account.balance)
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let app = App::builder().events_in_memory().build()?;
/// app.command_bus().dispatch(Deposit(1, 20)).await?;
/// assert_eq!(app.command_bus().dispatch(Deposit(1, 5)).await?, 25);
///
/// let first = app.event_store().read_stream::<Account>(1, 0)?.next().await?;
/// assert!(matches!(first.map(Stored::into_event), Some(AccountEvent::Deposited(20))));
/// # Ok(()) }
/// ```
pub trait Aggregate: Default + Send + Sync + 'static {
    /// Names the aggregate's streams in the store, so it must never change.
    const NAME: &'static str;

    /// Whether the state is cached in snapshots, so that a load need not replay every event.
    /// Default: no snapshots.
    const SNAPSHOTS: Snapshots<Self> = Snapshots::NONE;

    /// The type of the aggregate's events, which is usually an enum.
    type Event: Storable;

    /// Applies an event to the state. The event has already happened, so this cannot fail, and must
    /// depend only on the state and the event.
    fn apply(&mut self, event: &Self::Event);
}

/// An aggregate root: a loaded aggregate, with its stream and its unsaved events.
///
/// It derefs to the aggregate, and changes only through [`apply`](Self::apply).
///
/// A handler that drops it with unsaved events fails when it returns.
#[doc(alias = "AggregateRoot")]
pub struct Root<A: Aggregate> {
    pub(super) state: A,
    pub(super) stream: Stream,
    /// The stream's version in the store.
    pub(super) saved_version: u64,
    /// The version of the snapshot that was last loaded or taken, or 0.
    pub(super) snapshot_version: u64,
    /// The checksum of the stream's snapshot as it was last seen, usable or not, or 0.
    pub(super) snapshot_checksum: i64,
    pub(super) unsaved: Vec<Arc<dyn Event>>,
    /// The handler that last applied an event, which fails if the events are dropped unsaved.
    owner: Option<Arc<EventOwner>>,
}

impl<A: Aggregate> Root<A> {
    pub(super) fn new(stream: Stream) -> Self {
        Self {
            state: A::default(),
            stream,
            saved_version: 0,
            snapshot_version: 0,
            snapshot_checksum: 0,
            unsaved: Vec::new(),
            owner: None,
        }
    }

    /// Applies the event, and keeps it for the next save.
    pub fn apply(&mut self, event: A::Event) {
        self.state.apply(&event);
        self.unsaved.push(Arc::new(event));
        self.owner = EventOwner::current();
    }

    /// The id by which the aggregate was loaded.
    pub fn stream_id(&self) -> &str {
        &self.stream.id
    }

    /// The number of events in the stream, including the unsaved ones.
    pub fn version(&self) -> u64 {
        self.saved_version + self.unsaved.len() as u64
    }

    /// Drops the unsaved events on purpose. Returns the state, which still includes their effects.
    pub fn discard(mut self) -> A {
        self.unsaved.clear();
        std::mem::take(&mut self.state)
    }
}

impl<A: Aggregate> Deref for Root<A> {
    type Target = A;

    fn deref(&self) -> &A {
        &self.state
    }
}

impl<A: Aggregate> Drop for Root<A> {
    fn drop(&mut self) {
        if let Some(owner) = self.owner.as_ref().filter(|_| !self.unsaved.is_empty()) {
            owner.blame(&format!(
                "`{}/{}` with unsaved events; `save` it, or `discard()` it",
                A::NAME,
                printable(&self.stream.id)
            ));
        }
    }
}

impl<A: Aggregate + fmt::Debug> fmt::Debug for Root<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Root")
            .field("stream_id", &self.stream.id)
            .field("version", &self.version())
            .field("state", &self.state)
            .finish()
    }
}
