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
use crate::message::{CausationChain, MessageId};
use crate::transport::{Lease, Queue};
#[cfg(feature = "_sql")]
use {
    super::database::Transaction,
    crate::db::{Connection, sql},
    crate::message::{BusError, ErrorKind},
    crate::transport::digest::digest,
};

/// One handler's part in one delivery.
pub(crate) struct InboxKey {
    pub(crate) id: MessageId,
    pub(crate) transport: Arc<str>,
    pub(crate) handler: Arc<str>,
    /// Only a message's sole handler has one, since its commit can be the acknowledgement.
    pub(crate) acknowledgement: Option<Arc<Acknowledgement>>,
}

impl InboxKey {
    pub(crate) fn new(
        message: &CausationChain,
        handler: &Arc<str>,
        acknowledgement: Option<Arc<Acknowledgement>>,
    ) -> Self {
        let transport = message.transport().unwrap_or_default().into();
        Self { id: message.id(), transport, handler: Arc::clone(handler), acknowledgement }
    }

    /// The primary key of its row.
    #[cfg(feature = "_sql")]
    fn name(&self) -> String {
        digest(&[&self.id.to_string(), &self.transport, &self.handler])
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
        let mut repeats = Vec::new();
        for (index, key) in self.keys.iter().enumerate() {
            if key.acknowledged_by(transaction).is_some() {
                continue;
            }
            let insert = sql("@insert INTO cqrs_inbox (name, message_id, transport, handler, expires_at) VALUES (?, ?, ?, ?, @now + ?)@if_new")
                .bind(key.name())
                .bind(key.id.to_string())
                .bind(&*key.transport)
                .bind(&*key.handler)
                .bind(transaction.database.inbox_retention);
            let inserted = db.change(insert).await;
            if inserted.map_err(|error| transaction.failed("cannot write to the inbox", &error))?
                != 1
            {
                repeats.push(index);
            }
        }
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
                db.change(delete).await.map_err(failed)?;
            } else if let Some(own) = key.acknowledged_by(transaction)
                && let Some(table) = transaction.database.local_queue(&own.queue)
            {
                if !table.rows.acknowledge(db, &own.lease).await.map_err(failed)? {
                    let text = "the message's lease ran out and another worker has it, so this run is rolled back";
                    return Err(BusError::new(ErrorKind::Database, text));
                }
                self.state.lock().acknowledged.push(Arc::clone(own));
            }
        }
        Ok(())
    }

    fn after_commit(&self) {
        for acknowledgement in &self.state.lock().acknowledged {
            acknowledgement.is_committed.store(true, Ordering::Release);
        }
    }
}
