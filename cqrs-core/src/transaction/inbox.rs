//! The inbox: makes a delivery take effect once, however often it is delivered.
//!
//! Where the message's queue is in the app's database, the handler's transaction acknowledges the
//! message. Otherwise the transaction begins by inserting a row for the message and the handler. If
//! that row exists, the handler has committed the message before, and is dropped.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;

use parking_lot::Mutex;

use super::Participant;
use crate::message::{CausationChain, Interruption, MessageId};
use crate::transport::{Lease, Queue};
#[cfg(feature = "_sql")]
use {
    super::database::Transaction,
    crate::db::{Access, Connection, records, sql, transact},
    crate::message::{BusError, ErrorKind},
    crate::transport::{digest::digest, io},
};

/// One handler's part in one delivery.
#[derive(Clone)]
pub(crate) struct InboxKey {
    pub(crate) id: MessageId,
    /// Learns if the unit of work is interrupted.
    pub(crate) message: Arc<CausationChain>,
    pub(crate) transport: Arc<str>,
    pub(crate) handler: Arc<str>,
    /// Only a message's sole handler has one, since its commit can be the acknowledgement.
    pub(crate) acknowledgement: Option<Arc<Acknowledgement>>,
}

impl InboxKey {
    pub(crate) fn new(
        message: &Arc<CausationChain>,
        handler: &Arc<str>,
        acknowledgement: Option<Arc<Acknowledgement>>,
    ) -> Self {
        let transport = message.transport().unwrap_or_default().into();
        let (message, handler) = (Arc::clone(message), Arc::clone(handler));
        Self { id: message.id(), message, transport, handler, acknowledgement }
    }

    /// The primary key of its row.
    #[cfg(feature = "_sql")]
    fn name(&self) -> String {
        digest(&[&self.id.to_string(), &self.transport, &self.handler])
    }

    /// Inserts its row. False if that exists.
    #[cfg(feature = "_sql")]
    pub(super) async fn insert(
        &self,
        db: &mut dyn Connection,
        retention: std::time::Duration,
    ) -> sqlx::Result<bool> {
        let insert = sql(format!("{} VALUES (?, ?, ?, ?, @now + ?)@if_new", Inbox::INSERT))
            .bind(self.name())
            .bind(self.id.to_string())
            .bind(&*self.transport)
            .bind(&*self.handler)
            .bind(retention);
        Ok(db.change(insert).await? == 1)
    }

    /// The acknowledgement, if `transaction` can make it. Then the key needs no row.
    #[cfg(feature = "_sql")]
    fn acknowledged_by(&self, transaction: &Transaction) -> Option<&Arc<Acknowledgement>> {
        self.acknowledgement.as_ref().filter(|own| transaction.database.can_acknowledge(&own.queue))
    }
}

/// A delivery's lease, for its handler's transaction to acknowledge.
pub(crate) struct Acknowledgement {
    pub(crate) queue: Arc<Queue>,
    pub(crate) lease: Lease,
    /// Tells the worker that the message has left its queue.
    pub(crate) is_committed: AtomicBool,
}

/// The deliveries that one unit of work handles: one, or the members of a batch.
pub(crate) struct Inbox {
    keys: Vec<InboxKey>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The indexes of the keys that an earlier unit has committed.
    repeats: Vec<usize>,
    /// The indexes of the keys whose messages have failed, while the rest of their batch commits.
    withdrawn: Vec<usize>,
    acknowledged: Vec<Arc<Acknowledgement>>,
}

impl Inbox {
    pub(crate) fn new(keys: Vec<InboxKey>) -> Self {
        Self { keys, state: Mutex::default() }
    }

    /// Leaves the keys at these indexes out of the commit, so that their messages can be retried.
    pub(crate) fn withdraw(&self, indexes: Vec<usize>) {
        self.state.lock().withdrawn = indexes;
    }

    /// Runs `unit`, and drops it as soon as it turns out to be a repeat. Then it fails with the
    /// indexes of the repeated keys, in ascending order.
    pub(crate) async fn unless_repeated<T>(
        inbox: Option<&Self>,
        unit: impl Future<Output = T>,
    ) -> Result<T, Vec<usize>> {
        let check = || match inbox.map(|inbox| inbox.state.lock().repeats.clone()) {
            Some(repeats) if !repeats.is_empty() => Err(repeats),
            _ => Ok(()),
        };
        let mut unit = pin!(unit);
        let output = poll_fn(|context| match check() {
            Ok(()) => unit.as_mut().poll(context).map(Ok),
            Err(repeats) => Poll::Ready(Err(repeats)),
        });
        let output = output.await?;
        check().map(|()| output)
    }
}

#[cfg(feature = "_sql")]
impl Inbox {
    const INSERT: &str =
        "@insert INTO cqrs_inbox (name, message_id, transport, handler, expires_at)";

    /// Inserts the rows of the keys at `indexes`, and returns the indexes of those that exist.
    async fn insert_each(
        &self,
        transaction: &Transaction,
        db: &mut dyn Connection,
        indexes: Vec<usize>,
    ) -> sqlx::Result<Vec<usize>> {
        let mut repeats = Vec::new();
        for index in indexes {
            if !self.keys[index].insert(db, transaction.database.inbox_retention).await? {
                repeats.push(index);
            }
        }
        Ok(repeats)
    }

    /// Like [`insert_each`](Self::insert_each), in one round trip.
    async fn insert_together(
        &self,
        transaction: &Transaction,
        db: &mut dyn Connection,
        mut indexes: Vec<usize>,
    ) -> sqlx::Result<Vec<usize>> {
        let row = |index: &usize| {
            let key = &self.keys[*index];
            (key.name(), key.id.to_string(), &*key.transport, &*key.handler)
        };
        let mut rows: Vec<_> = indexes.iter().map(row).collect();
        // Two batches with the same messages have to lock them in the same order.
        rows.sort_unstable();
        let (rows, given) = (records(rows)?, db.dialect().records("tttt"));
        let insert =
            format!("{} SELECT c0, c1, c2, c3, @now + ? FROM {given}@if_new", Self::INSERT);
        let insert = sql(insert).bind(transaction.database.inbox_retention).bind(rows.as_str());
        if db.change(insert).await? == indexes.len() as u64 {
            return Ok(Vec::new());
        }
        // Another connection sees the rows of earlier units, and not those just inserted.
        let database = Arc::clone(&transaction.database.internal);
        let select = format!("SELECT (SELECT name FROM cqrs_inbox WHERE name = c0) FROM {given}");
        let committed = io::run(async move {
            transact!(database, Access::Read, |db| db.rows(sql(&select).bind(rows.as_str()), "b"))
        });
        let committed = committed.await.map_err(std::io::Error::other)?;
        let names: std::collections::HashSet<_> =
            committed.iter().map(|row| row.bytes(0)).collect();
        indexes.retain(|index| names.contains(self.keys[*index].name().as_bytes()));
        Ok(indexes)
    }
}

#[async_trait::async_trait]
impl Participant for Inbox {
    #[cfg(feature = "_sql")]
    fn writes_at_begin(&self, transaction: &Transaction) -> bool {
        self.keys.iter().any(|key| key.acknowledged_by(transaction).is_none())
    }

    /// An insert waits for another transaction that is inserting the same key.
    #[cfg(feature = "_sql")]
    async fn begin(
        &self,
        transaction: &Transaction,
        db: &mut dyn Connection,
    ) -> Result<(), BusError> {
        let needs_row = |index: &usize| self.keys[*index].acknowledged_by(transaction).is_none();
        let indexes: Vec<usize> = (0..self.keys.len()).filter(needs_row).collect();
        let repeats = match indexes.len() > 1 && db.dialect().server.is_some() {
            true => self.insert_together(transaction, db, indexes).await,
            false => self.insert_each(transaction, db, indexes).await,
        };
        let repeats = repeats.map_err(|error| {
            if (db.dialect().is_conflict)(&error) {
                self.interrupted(Interruption::HandledElsewhere);
            }
            transaction.failed("cannot write to the inbox", &error)
        })?;
        if repeats.is_empty() {
            return Ok(());
        }
        self.state.lock().repeats = repeats;
        Err(BusError::new(ErrorKind::Misuse, "this handler has already committed this message"))
    }

    #[cfg(feature = "_sql")]
    async fn before_commit(
        &self,
        transaction: &Transaction,
        db: &mut dyn Connection,
    ) -> Result<(), BusError> {
        let failed = |error: sqlx::Error| transaction.failed("cannot commit", &error);
        let withdrawn = self.state.lock().withdrawn.clone();
        for (index, key) in self.keys.iter().enumerate() {
            if withdrawn.contains(&index) {
                let delete = sql("DELETE FROM cqrs_inbox WHERE name = ?").bind(key.name());
                db.change(delete.replanned()).await.map_err(failed)?;
            } else if let Some(own) = key.acknowledged_by(transaction)
                && let Some(table) = transaction.database.local_queue(&own.queue)
            {
                if !table.rows.acknowledge(db, &own.lease).await.map_err(failed)? {
                    self.interrupted(Interruption::HandledElsewhere);
                    let text = "the message's lease ran out and another worker has it, so this run is rolled back";
                    return Err(BusError::new(ErrorKind::Database, text));
                }
                self.state.lock().acknowledged.push(Arc::clone(own));
            }
        }
        Ok(())
    }

    fn interrupted(&self, cause: Interruption) {
        self.keys.iter().for_each(|key| key.message.interrupt(cause));
    }

    fn after_commit(&self) {
        for acknowledgement in &self.state.lock().acknowledged {
            acknowledgement.is_committed.store(true, Ordering::Release);
        }
    }
}
