//! The tree of savepoints in a transaction, and which of them may use its connection.
//!
//! A database has a stack of savepoints, while nested commands under `join!` form a tree. So a
//! savepoint holds its parent's lock from its first statement to its end, and its siblings wait.

use std::pin::pin;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use super::holder::Holder;
use super::transaction::{SavepointCommand, ended_error, misuse};
use super::{AppDatabase, Transaction, TxConnection, commit};
use crate::message::{BusError, Interruption};
use crate::transaction::{OutboundMessage, Participant};
use crate::transport::SharedState;

/// One scope's part of a transaction. The outermost stands for the transaction itself.
///
/// Nothing reaches the database before the first statement.
pub(crate) struct Savepoint {
    pub(super) transaction: Arc<Transaction>,
    parent: Option<Arc<Self>>,
    /// Whether the user has begun it, inside a handler. Any other stands for a handler.
    pub(super) is_explicit: bool,
    /// Held by a statement in this savepoint, or by a savepoint nested in it.
    lock: Arc<tokio::sync::Mutex<()>>,
    /// Held while this savepoint waits for its parent's lock.
    entering: tokio::sync::Mutex<()>,
    stage: Mutex<Stage>,
}

enum Stage {
    Unused,
    Created { number: u32, _parents_lock: OwnedMutexGuard<()> },
    Ended,
}

/// Whether PostgreSQL runs `sql` without a snapshot, so that it can come before `SET TRANSACTION`.
fn is_setting(sql: &str) -> bool {
    let word = sql.split_ascii_whitespace().next().unwrap_or_default();
    let is_comment = word.starts_with("--") || word.starts_with("/*");
    ["SET", "LOCK"].iter().any(|known| word.eq_ignore_ascii_case(known))
        || (is_comment && sql.to_ascii_uppercase().contains("SET TRANSACTION"))
}

impl Savepoint {
    /// A new transaction, whose [`Participant::begin`] hooks are those of `participants`.
    pub(crate) fn outermost(
        database: &Arc<AppDatabase>,
        participants: &[Arc<dyn Participant>],
    ) -> Arc<Self> {
        Self::new(Arc::new(Transaction::new(database, participants)), None, false)
    }

    pub(crate) fn nest(self: Arc<Self>) -> Arc<Self> {
        Self::new(Arc::clone(&self.transaction), Some(self), false)
    }

    #[cfg(feature = "sea-orm")]
    pub(crate) fn nest_explicitly(self: Arc<Self>) -> Arc<Self> {
        Self::new(Arc::clone(&self.transaction), Some(self), true)
    }

    fn new(
        transaction: Arc<Transaction>,
        parent: Option<Arc<Self>>,
        is_explicit: bool,
    ) -> Arc<Self> {
        Arc::new(Self {
            transaction,
            parent,
            is_explicit,
            lock: Arc::default(),
            entering: tokio::sync::Mutex::default(),
            stage: Mutex::new(Stage::Unused),
        })
    }

    /// Ends the savepoint, and keeps its writes.
    pub(crate) fn release(&self) -> Result<(), BusError> {
        self.check_is_idle()?;
        self.end(SavepointCommand::Release);
        Ok(())
    }

    /// Undoes the savepoint's writes, unless it has been released or prepared.
    pub(crate) fn rollback(&self) {
        if self.end(SavepointCommand::Rollback) && self.parent.is_none() {
            commit::roll_back_soon(&self.transaction);
        }
    }

    /// Notes that a handler can write, so that the unit's messages belong in the transaction.
    pub(crate) fn include_messages(&self) {
        self.transaction.state.lock().includes_messages = true;
    }

    /// Has the unit commit in this transaction, even if no handler uses it.
    pub(crate) fn require(&self) {
        self.transaction.state.lock().is_required = true;
    }

    pub(crate) fn includes_messages(&self) -> bool {
        self.transaction.state.lock().includes_messages
    }

    /// Whether the transaction has met a serialization failure or a deadlock, so that a new one may succeed.
    pub(crate) fn has_lost_race(&self) -> bool {
        self.transaction.state.lock().has_lost_race
    }

    /// Why the transaction has failed, if the database is at fault.
    pub(crate) fn interruption(&self) -> Option<Interruption> {
        self.transaction.state.lock().interruption
    }

    /// Notes that the handler's next statement is `sql`.
    pub(crate) fn announce(&self, sql: &str) {
        if self.transaction.dialect().aborts_on_error && is_setting(sql) {
            self.transaction.state.lock().is_next_a_setting = true;
        }
    }

    pub(crate) fn has_begun(&self) -> bool {
        self.transaction.state.lock().has_begun
    }

    /// Whether the deduplication keys that are kept in `shared_state` can be taken in the transaction.
    pub(crate) fn can_take_keys(&self, shared_state: &SharedState) -> bool {
        let database = self.database();
        // With MariaDB's snapshot isolation, a conflict on a key would end the whole transaction.
        (shared_state.is_in_database() || database.is_only_for_jobs)
            && (!self.transaction.dialect().is_mysql || !database.has_snapshot_isolation())
    }

    /// Ends the handlers' use of the transaction, and tells whether it needs a [`commit`](Self::commit).
    pub(crate) fn prepare(&self, has_messages: bool) -> Result<bool, BusError> {
        self.check_is_idle()?;
        // A statement that was dropped may have left the transaction in the middle of beginning.
        let is_beginning = self.transaction.session.try_lock().is_err();
        let needs_commit = {
            let state = self.transaction.state.lock();
            is_beginning
                || state.has_begun
                || state.is_required
                || (state.includes_messages && has_messages)
        };
        self.end(SavepointCommand::Release);
        Ok(needs_commit)
    }

    /// Writes `messages` and commits. With `takes_keys`, it first removes the duplicates among them.
    pub(crate) async fn commit(
        &self,
        participants: &[Arc<dyn Participant>],
        messages: &mut Vec<OutboundMessage>,
        takes_keys: bool,
    ) -> Result<(), BusError> {
        commit::commit(&self.transaction, participants, messages, takes_keys).await
    }

    pub(crate) fn database(&self) -> &AppDatabase {
        &self.transaction.database
    }

    /// Waits for the right to run a statement in this savepoint, and begins the transaction if need be.
    pub(crate) async fn connection(self: &Arc<Self>) -> Result<TxConnection, BusError> {
        let lock = self.wait_for_lock().await?;
        if self.parent.is_some() {
            self.transaction.set_holder(None);
        }
        let session = self.transaction.ready().await?;
        self.check_is_open()?;
        Ok(TxConnection::new(&self.transaction, session, lock, self.as_holder()))
    }

    fn as_holder(self: &Arc<Self>) -> Option<Holder> {
        self.is_explicit.then(|| Holder::savepoint(self))
    }

    /// `inner` if that belongs to the same transaction, and otherwise this one.
    pub(crate) fn or_inner(
        self: &Arc<Self>,
        inner: Option<Arc<Self>>,
    ) -> Result<Arc<Self>, BusError> {
        self.check_is_open()?;
        let inner = inner.filter(|inner| Arc::ptr_eq(&inner.transaction, &self.transaction));
        Ok(inner.unwrap_or_else(|| Arc::clone(self)))
    }

    /// Like [`connection`](Self::connection), for a read after which a save is likely.
    pub(crate) async fn connection_for_loading(self: &Arc<Self>) -> Result<TxConnection, BusError> {
        self.transaction.state.lock().wants_early_savepoint = true;
        self.connection().await.map(TxConnection::read_only)
    }

    /// This savepoint and those around it, innermost first.
    fn path(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |savepoint| savepoint.parent.as_deref())
    }

    pub(super) fn is_within(&self, outer: &Self) -> bool {
        self.path().any(|savepoint| std::ptr::eq(savepoint, outer))
    }

    /// The savepoint of the handler that this one belongs to.
    pub(super) fn of_handler(&self) -> &Self {
        self.path().find(|savepoint| !savepoint.is_explicit).unwrap_or(self)
    }

    fn has_ended(&self) -> bool {
        self.path().any(|savepoint| matches!(*savepoint.stage.lock(), Stage::Ended))
    }

    pub(crate) fn check_is_open(&self) -> Result<(), BusError> {
        if self.has_ended() { Err(ended_error()) } else { Ok(()) }
    }

    /// The lock's holder may be a future that nobody polls until this one ends. That would be a
    /// deadlock, so it is an error.
    async fn wait_for_lock(&self) -> Result<OwnedMutexGuard<()>, BusError> {
        self.check_is_open()?;
        let mut lock = pin!(async {
            for savepoint in self.path().collect::<Vec<_>>().into_iter().rev() {
                savepoint.create().await;
            }
            Arc::clone(&self.lock).lock_owned().await
        });
        let mut holder = self.transaction.holder.subscribe();
        let mut refusal = pin!(async {
            let mut error = None;
            let refuses = |holder: &Option<Holder>| {
                error = holder.as_ref().and_then(|holder| holder.refuse(self));
                error.is_some()
            };
            let _ = holder.wait_for(refuses).await;
            error.unwrap_or_else(ended_error)
        });
        let timeout = self.database().pool.acquire_timeout;
        loop {
            let before = self.transaction.state.lock().statements;
            tokio::select! {
                biased;
                guard = &mut lock => return Ok(guard),
                error = &mut refusal => return Err(error),
                () = tokio::time::sleep(timeout) => {}
            }
            if before > 0 && before == self.transaction.state.lock().statements {
                return Err(misuse(&format!(
                    "a stream, a statement or a nested command has kept `Tx` for more than the pool's `acquire_timeout` of {timeout:?}; \
                     let it end first: one in a buffered stream does not run during the loop's body"
                )));
            }
        }
    }

    /// Takes the parent's lock, and queues the `SAVEPOINT` statement, unless that has been done.
    async fn create(&self) {
        let is_unused = || matches!(*self.stage.lock(), Stage::Unused);
        let Some(parent) = self.parent.as_ref().filter(|_| is_unused()) else { return };
        let _entering = self.entering.lock().await;
        if !is_unused() {
            return;
        }
        let parents_lock = Arc::clone(&parent.lock).lock_owned().await;
        if parent.has_ended() {
            return;
        }
        let mut stage = self.stage.lock();
        if matches!(*stage, Stage::Unused) {
            let mut state = self.transaction.state.lock();
            state.last_savepoint += 1;
            let number = state.last_savepoint;
            if !std::mem::take(&mut state.has_early_savepoint) {
                state.queued.push((SavepointCommand::Create, number));
            }
            *stage = Stage::Created { number, _parents_lock: parents_lock };
        }
    }

    /// Fails if a task or a future that the handler left behind is still using the savepoint.
    fn check_is_idle(&self) -> Result<(), BusError> {
        self.lock.try_lock().map(drop).map_err(|_| {
            misuse("a handler returned while a statement or a nested command was still using its `Tx`; await those first")
        })
    }

    /// Queues the statement that ends the savepoint. False if it had ended before.
    fn end(&self, command: SavepointCommand) -> bool {
        let has_parent_ended = self.parent.as_ref().is_some_and(|parent| parent.has_ended());
        // `stage` holds the parent's lock until the statement is queued.
        let stage = std::mem::replace(&mut *self.stage.lock(), Stage::Ended);
        if let (Stage::Created { number, .. }, false) = (&stage, has_parent_ended) {
            let queued = &mut self.transaction.state.lock().queued;
            let has_reached_database = !queued.contains(&(SavepointCommand::Create, *number));
            if command == SavepointCommand::Rollback {
                queued.retain(|(_, other)| other < number);
            }
            if has_reached_database || command == SavepointCommand::Release {
                queued.push((command, *number));
            }
        }
        if self.is_explicit && matches!(stage, Stage::Created { .. }) {
            self.transaction.set_holder(self.parent.as_ref().and_then(Self::as_holder));
        }
        !matches!(stage, Stage::Ended)
    }
}
