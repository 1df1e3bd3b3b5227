//! The transactional outbox, for messages whose transport is outside the app's database.
//!
//! A unit of work writes such messages to a table, in the same transaction as its other writes.
//! After the commit, a relay sends them to the transport.
//!
//! Across all processes, only one relay at a time works on a transport's rows. It sends committed
//! rows in the order of their ids, and deletes a row only after the transport has accepted it. A
//! row that the transport refuses permanently moves to the outbox's failure store. A row that fails
//! individually waits for its next attempt, and blocks only the rows with its ordering key.

mod statements;

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, UNIX_EPOCH};

use tokio::sync::Mutex;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use self::statements::{Batch, Retry, Settlement};
use super::DeduplicationHeader;
use super::jobs::{Jobs, Ticket};
use crate::LOG;
use crate::codec::{History, header};
use crate::db::{Access, Database, Schema, transact};
use crate::lease::{self, RenewalError, RenewalTimer};
use crate::message::markers;
use crate::stall::{Stall, Stopwatch};
use crate::transport::sql::{QueueRows, SqlQueue};
use crate::transport::{
    Outgoing, Queue, SharedState, TransportError, TransportErrorKind, io, unknown_outcome_backoff,
};

/// How long a relay leases a batch, and so how long a crashed relay blocks the others. With their
/// polling, another takes over within 10 s.
const LEASE_DURATION: Duration = Duration::from_secs(8);

/// How often a worker polls for rows, how long a dispatch waits for its relay, and the pause after
/// a failure.
const RELAY_INTERVAL: Duration = Duration::from_secs(1);

/// After this many sends of one message with an unknown outcome, its batch is sent one by one.
const UNKNOWN_OUTCOMES_BEFORE_ISOLATION: u32 = 2;

/// The outbox of one transport.
pub(super) struct Outbox {
    database: Arc<Database>,
    pub(super) queue: Arc<Queue>,
    pub(super) rows: QueueRows,
    /// The same rows, for operators to read.
    pub(super) contents: Arc<Queue>,
    /// Holds the messages that the transport refuses. They stay in the same table, under another
    /// queue name.
    pub(super) failure_store: Arc<Queue>,
    /// The stores that may hold a message's deduplication key.
    shared_states: Arc<[SharedState]>,
    /// The ids of the messages that have been relayed. Only a test app records them.
    relayed: Option<parking_lot::Mutex<HashSet<String>>>,
    /// Allows one round at a time in this process. Holds the time at which the last round failed,
    /// if it did.
    relay: Mutex<Option<Instant>>,
    /// How many rounds have begun. A round relays batches until no row can be sent.
    rounds: AtomicU64,
    is_failing: AtomicBool,
    /// The oldest row at the last look, and since when it has been the oldest.
    oldest: parking_lot::Mutex<Option<(i64, std::time::Instant)>>,
    last_error: parking_lot::Mutex<Option<TransportError>>,
    sending: Stopwatch,
    /// Ends the jobs of the messages that the transport refuses.
    pub(super) jobs: OnceLock<Weak<Jobs>>,
}

type SendResult = Result<(), TransportError>;

impl Outbox {
    pub(super) fn new(
        database: &Arc<Database>,
        queue: Arc<Queue>,
        shared_states: &Arc<[SharedState]>,
        namespace: Option<&str>,
    ) -> Self {
        let rows = |name: &str| QueueRows::new(database.source.dialect, Schema::OUTBOX, name);
        let name = [namespace.unwrap_or_default(), &queue.name].concat();
        let failure_store_name = format!("{name} (outbox)");
        let failure_store = SqlQueue::new(Arc::clone(database), rows(&failure_store_name));
        let mut contents = SqlQueue::new(Arc::clone(database), rows(&name));
        contents.rows.waits_while_leased = true;
        Self {
            database: Arc::clone(database),
            contents: Arc::new(Queue::internal(&failure_store_name, Arc::new(contents))),
            queue,
            rows: rows(&name),
            failure_store: Arc::new(Queue::internal(&failure_store_name, Arc::new(failure_store))),
            shared_states: Arc::clone(shared_states),
            relayed: namespace.map(|_| Default::default()),
            relay: Mutex::default(),
            rounds: AtomicU64::new(0),
            is_failing: AtomicBool::new(false),
            oldest: Default::default(),
            last_error: Default::default(),
            sending: Stopwatch::default(),
            jobs: OnceLock::new(),
        }
    }

    /// Relays the messages that a unit of work has just committed. It never fails, and waits at
    /// most [`RELAY_INTERVAL`], or not at all during an outage.
    pub(super) async fn relay_now(self: &Arc<Self>) {
        let is_failing = self.is_failing.load(Ordering::Relaxed);
        let relaying = self.start_round();
        if !is_failing {
            let _ = tokio::time::timeout(RELAY_INTERVAL, relaying).await;
        }
    }

    /// Runs a round, and waits for it to end.
    pub(super) async fn relay_and_wait(self: &Arc<Self>) {
        let _ = self.start_round().await;
    }

    pub(super) async fn relay_periodically(self: &Arc<Self>) {
        loop {
            self.relay_and_wait().await;
            tokio::time::sleep(RELAY_INTERVAL).await;
        }
    }

    /// Spawns a round as a task, so that a cancelled caller does not leave a batch leased.
    fn start_round(self: &Arc<Self>) -> JoinHandle<()> {
        let this = Arc::clone(self);
        let in_use = self.database.in_use();
        tokio::spawn(async move {
            this.round().await;
            drop(in_use);
        })
    }

    async fn round(self: &Arc<Self>) {
        let before = self.rounds.load(Ordering::Acquire);
        let mut failed_at = self.relay.lock().await;
        // Another round has begun since this call, and has covered every row that this one would.
        if self.rounds.load(Ordering::Acquire) != before {
            return;
        }
        if let Some(at) = *failed_at {
            tokio::time::sleep_until(at + RELAY_INTERVAL).await;
        }
        self.rounds.fetch_add(1, Ordering::AcqRel);
        let outcome = self.relay_all().await;
        *failed_at = outcome.is_err().then(Instant::now);
        match outcome {
            Err(error) => self.note_failure(&error),
            Ok(true) if self.is_failing.swap(false, Ordering::Relaxed) => {
                tracing::warn!(target: LOG, transport = &*self.queue.name, "the outbox is being relayed again")
            }
            Ok(_) => {}
        }
    }

    fn note_oldest(&self, id: Option<i64>) {
        let mut oldest = self.oldest.lock();
        if oldest.map(|(known, _)| known) != id {
            *oldest = id.map(|id| (id, std::time::Instant::now()));
            *self.last_error.lock() = None;
        }
    }

    pub(super) fn stalls(&self) -> impl Iterator<Item = Stall> {
        let name = &self.queue.name;
        let hung = self.sending.running_since().map(|since| {
            let what = format!("a send from the outbox to transport `{name}` has not returned");
            Stall::hung(what, "the transport has to time out its calls", since)
        });
        let oldest = *self.oldest.lock();
        let blocked = oldest.map(|(_, since)| {
            let what =
                format!("the oldest message in the outbox for transport `{name}` has waited");
            let error = self.last_error.lock().as_ref().map(ToString::to_string);
            Stall::blocked(what, error.unwrap_or("a relay is trying to send it".to_owned()), since)
        });
        hung.into_iter().chain(blocked)
    }

    /// Logs only the first error of an outage.
    fn note_failure(&self, error: &TransportError) {
        *self.last_error.lock() = Some(error.clone());
        if !self.is_failing.swap(true, Ordering::Relaxed) {
            tracing::error!(target: LOG, transport = &*self.queue.name, %error, "messages wait in the outbox; workers will relay them");
        }
    }

    /// Relays batches until no row can be sent.
    ///
    /// Returns false if rows remain and none was relayed, because they wait for their next attempt
    /// or another relay has leased them.
    async fn relay_all(self: &Arc<Self>) -> Result<bool, TransportError> {
        let mut has_moved = false;
        let mut has_stalled = false;
        loop {
            let this = Arc::clone(self);
            let (is_empty, batch) = io::run(async move { this.next_batch().await }).await?;
            let Some(batch) = batch else { return Ok(has_moved || is_empty) };
            let renew = || Arc::clone(self).renew_lease(batch.token, batch.ids.clone());
            let sending = self.sending.time(self.send(&batch));
            let sent = lease::keep_alive(RenewalTimer::new(LEASE_DURATION), renew, sending).await;
            let settlements = self.decide_settlements(&batch, &sent).await;
            let has_progress = settlements.iter().any(|one| !matches!(one, Settlement::Retry(_)));
            let this = Arc::clone(self);
            io::run(async move {
                transact!(this.database, Access::Write, |db| this.settle(db, &batch, &settlements))
            })
            .await?;
            has_moved |= has_progress;
            let Err(error) = sent else { continue };
            *self.last_error.lock() = Some(error.clone());
            if has_progress {
                if error.kind() != TransportErrorKind::Permanent {
                    tracing::warn!(target: LOG, transport = &*self.queue.name, %error, "some messages wait in the outbox, and the others go on");
                }
            // If each message failed individually, the rows after this batch may still get through.
            } else if !error.is_for_each_message() || std::mem::replace(&mut has_stalled, true) {
                return Err(error);
            } else {
                self.note_failure(&error);
            }
        }
    }

    /// Sends a batch to the transport.
    ///
    /// One message can fail its whole batch, by being refused or by breaking the connection each
    /// time. The messages are then sent one by one, so that the others get through.
    async fn send(&self, Batch { messages, unknown_outcomes, .. }: &Batch) -> SendResult {
        if unknown_outcomes.iter().all(|count| *count < UNKNOWN_OUTCOMES_BEFORE_ISOLATION) {
            match self.queue.write(messages.clone()).await {
                Err(error) if error.refuses_whole_batch() && messages.len() > 1 => {}
                sent => return sent,
            }
        }
        let mut results = Vec::new();
        for message in messages {
            let sent = self.queue.write(vec![message.clone()]).await;
            let blocks_rest = |error: &TransportError| {
                error.kind() != TransportErrorKind::Permanent
                    && (!error.is_for_each_message() || message.packet.ordering_key().is_some())
            };
            let outage = sent.clone().err().filter(blocks_rest);
            results.push(sent);
            if let Some(error) = outage {
                results.resize(messages.len(), Err(error.with_kind(TransportErrorKind::Transient)));
                break;
            }
        }
        TransportError::for_batch(results)
    }

    /// Decides for each row of the batch whether it is deleted, retried or moved to the failure
    /// store.
    async fn decide_settlements(&self, batch: &Batch, sent: &SendResult) -> Vec<Settlement> {
        let is_per_message = sent.as_ref().is_err_and(TransportError::is_for_each_message);
        let mut settlements = Vec::with_capacity(batch.ids.len());
        for (index, message) in batch.messages.iter().enumerate() {
            let unknown_outcomes = batch.unknown_outcomes[index];
            let Some(error) = sent.as_ref().err().and_then(|error| error.for_message(index)) else {
                if let Some(relayed) = &self.relayed {
                    relayed.lock().extend(message.packet.headers.get(header::ID).cloned());
                }
                settlements.push(Settlement::Delete);
                continue;
            };
            settlements.push(match error.kind() {
                TransportErrorKind::Permanent => self.refuse(message, error).await,
                TransportErrorKind::UnknownOutcome => {
                    let unknown_outcomes = unknown_outcomes.saturating_add(1);
                    let wait = unknown_outcome_backoff(unknown_outcomes);
                    Settlement::Retry(Retry {
                        wait,
                        unknown_outcomes,
                        pauses_outbox: !is_per_message,
                    })
                }
                TransportErrorKind::Transient => {
                    let wait = if is_per_message { RELAY_INTERVAL } else { Duration::ZERO };
                    Settlement::Retry(Retry { wait, unknown_outcomes, pauses_outbox: false })
                }
            });
        }
        settlements
    }

    /// Handles a permanent refusal: logs it, frees the message's deduplication key, and records the
    /// error in the message's history.
    async fn refuse(
        &self,
        Outgoing { packet, delay, .. }: &Outgoing,
        error: &TransportError,
    ) -> Settlement {
        let name = packet.header(header::TYPE);
        let id = packet.header(header::ID);
        tracing::error!(target: LOG, transport = &*self.queue.name, name, id, %error, "the transport refuses a message of the outbox, so it goes to the failure store");
        if let Some(key) = DeduplicationHeader::of(packet)
            && let Some(shared_state) =
                self.shared_states.iter().find(|shared_state| key.is_kept_in(shared_state))
            && let Err(error) = key.free_in(shared_state, packet).await
        {
            tracing::warn!(target: LOG, place = shared_state.location(), %error, "cannot update deduplication keys");
        }
        let mut packet = packet.clone();
        if let Some(jobs) = self.jobs.get().and_then(Weak::upgrade)
            && let Err(unended) = jobs.end_unsent(&packet, error).await
        {
            tracing::warn!(target: LOG, id, error = %unended, "cannot end the job of a message that its transport refuses");
        } else {
            Ticket::remove_from(&mut packet);
        }
        let due = UNIX_EPOCH.elapsed().unwrap_or_default() + *delay;
        let mut history = History {
            attempts: 1,
            forgiven: 1,
            origin: Some(self.queue.name.to_string()),
            unsent_until: Some(due.as_millis().try_into().unwrap_or(u64::MAX)),
            ..History::default()
        };
        history.record(None, &markers::causes(error), self.queue.settings.max_error_size);
        Settlement::Refuse(history.headers(&packet))
    }

    /// Extends the lease on a batch. If this fails, at worst another relay sends the batch too.
    async fn renew_lease(self: Arc<Self>, token: i64, ids: Vec<i64>) -> Result<(), RenewalError> {
        let renewal = move |rows: &QueueRows| {
            rows.update("leased_until = @now + ?", "id IN ? AND lease = ?")
                .bind(LEASE_DURATION)
                .bind(ids.clone())
                .bind(token)
        };
        let change = async move {
            let access = Access::Renew(LEASE_DURATION);
            transact!(self.database, access, |db| db.change(renewal(&self.rows)))
        };
        io::run(change).await.map(drop).map_err(|_| RenewalError::default())
    }

    /// Returns whether the outbox is empty, and leases the next batch, if there is one.
    ///
    /// There is none while another relay holds a lease. That relay checks for more rows when it is
    /// done.
    async fn next_batch(&self) -> Result<(bool, Option<Batch>), TransportError> {
        if transact!(self.database, Access::Read, |db| self.rows.is_empty(db))? {
            self.note_oldest(None);
            return Ok((true, None));
        }
        Ok((false, transact!(self.database, Access::Write, |db| self.lease_batch(db))?))
    }

    /// In a test app, the ids of the messages that have been committed to the outbox.
    pub(super) async fn committed_ids(&self) -> HashSet<String> {
        // Read the table first, because a row is recorded as relayed before it is deleted. The
        // table may not exist yet.
        let mut ids = self.waiting_ids().await.unwrap_or_default();
        ids.extend(self.relayed.iter().flat_map(|relayed| relayed.lock().clone()));
        ids
    }
}
