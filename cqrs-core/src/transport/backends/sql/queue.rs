//! Implements [`Transport`] for one queue in a table of messages.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::QueueRows;
use super::claim::{ClaimStart, LeasedBatch};
use super::cursor::{ClaimCursor, START};
use super::ranks;
use super::settle::Hold;
use super::shared_state::take_tick;
use crate::codec::{Headers, Packet};
use crate::db::{Access, Connection, Database, millis, transact};
use crate::transport::{
    Claim, Counts, Delivery, Lease, Outgoing, Position, Shelf, Transport, TransportError,
    TransportErrorKind, Verdict, Withdraw, io,
};

/// How soon a busy worker whose claim was not filled checks again.
const BUSY_RECHECK_MILLIS: i64 = 50;

// The bounds on the timer for the next delayed row.
const MIN_TIMER_MILLIS: i64 = 10;
const MAX_TIMER_MILLIS: i64 = 3_600_000;

pub(crate) struct SqlQueue {
    pub(crate) database: Arc<Database>,
    pub(crate) rows: QueueRows,
    /// When the first delayed row is due. A timer wakes the workers then, since those that wait for
    /// notifications seldom poll.
    next_due_at: watch::Sender<Option<Instant>>,
    cursor: Mutex<ClaimCursor>,
    ranked_cursor: Mutex<ClaimCursor>,
    /// It changes with each claim. See [`ClaimStart`].
    favours_ranked: AtomicBool,
    /// Releases for the rows of a claim whose commit got no answer. No worker has those messages, and
    /// they would wait for their leases to expire.
    undelivered: Mutex<Vec<(Lease, Verdict)>>,
}

impl SqlQueue {
    pub(crate) fn new(database: Arc<Database>, rows: QueueRows) -> Self {
        Self {
            database,
            rows,
            next_due_at: watch::Sender::new(None),
            cursor: Mutex::new(ClaimCursor::new(START)),
            ranked_cursor: Mutex::new(ClaimCursor::new(ClaimStart::FIRST.ranked)),
            favours_ranked: AtomicBool::new(false),
            undelivered: Mutex::default(),
        }
    }

    /// Whether the queue has PostgreSQL's notifications turned on.
    pub(crate) fn uses_notify(&self) -> bool {
        self.rows.channel.is_some()
    }

    /// On a server, fixes the ranks of the messages that have a fairness key and are due. If that
    /// fails, a claim ranks them.
    pub(crate) async fn rank(&self, batch: &mut [Outgoing]) {
        let keys = ranks::keys_to_rank(batch);
        if keys.is_empty() || !self.rows.heeds_keys || self.database.source.dialect.has_one_writer {
            return;
        }
        let (database, rows) = (Arc::clone(&self.database), self.rows.clone());
        let taken = io::run(async move {
            transact!(database, Access::RelaxedWrite, |db| rows.take_ranks(db, &keys))
        });
        let ranks = ranks::of_each(batch, taken.await.unwrap_or_default());
        batch.iter_mut().zip(ranks).for_each(|(message, rank)| message.rank = rank);
    }

    async fn claim(
        &self,
        db: &mut dyn Connection,
        claim: Claim,
        from: ClaimStart,
    ) -> sqlx::Result<LeasedBatch> {
        let leased = self.rows.claim(db, claim, from).await?;
        if self.rows.channel.is_some() && leased.deliveries.len() < claim.messages {
            let wait = if (from.timed, from.ranked) == (START, ClaimStart::FIRST.ranked) {
                self.rows.next_due(db).await?
            } else {
                Some(BUSY_RECHECK_MILLIS)
            };
            // A row that is due already has just become so, or another worker is taking it.
            let wait = wait.map(|ms| {
                Duration::from_millis(ms.clamp(MIN_TIMER_MILLIS, MAX_TIMER_MILLIS).unsigned_abs())
            });
            self.next_due_at.send_replace(wait.map(|wait| Instant::now() + wait));
        }
        Ok(leased)
    }

    async fn claim_and_commit(
        &self,
        claim: Claim,
        from: ClaimStart,
    ) -> Result<LeasedBatch, TransportError> {
        let mut leased = LeasedBatch::default();
        let committed = transact!(self.database, Access::Write, |db| async {
            leased = self.claim(db, claim, from).await?;
            Ok(())
        });
        if committed.as_ref().is_err_and(|it| it.kind() == TransportErrorKind::UnknownOutcome) {
            let releases = leased.deliveries.drain(..).map(|one| (one.lease, Verdict::Release));
            self.undelivered.lock().extend(releases);
        }
        committed.map(|()| leased)
    }

    /// Inserts the batch, without the messages of ticks that the queue has taken before.
    async fn insert(&self, db: &mut dyn Connection, batch: &[Outgoing]) -> sqlx::Result<()> {
        if batch.iter().all(|one| one.tick.is_none()) {
            return self.rows.insert(db, batch).await;
        }
        let mut new = Vec::new();
        for one in batch {
            match &one.tick {
                Some(tick) if !take_tick(db, &self.rows, tick).await? => {}
                _ => new.push(one.clone()),
            }
        }
        self.rows.insert(db, &new).await
    }
}

#[async_trait]
impl Transport for SqlQueue {
    fn check_ordering(&self) -> Result<(), TransportError> {
        Ok(())
    }

    async fn send(&self, batch: &[Outgoing]) -> Result<(), TransportError> {
        let mut batch = Cow::Borrowed(batch);
        if batch.iter().any(|one| one.packet.fairness_key().is_some()) {
            self.rank(batch.to_mut()).await;
        }
        let batch = &*batch;
        let is_one = QueueRows::is_one_statement(self.database.source.dialect, batch);
        let work = if is_one { Access::SingleWrite } else { Access::Write };
        transact!(self.database, work, |db| self.insert(db, batch))
    }

    async fn receive(&self, claim: Claim) -> Result<Vec<Delivery>, TransportError> {
        let undelivered = std::mem::take(&mut *self.undelivered.lock());
        if !undelivered.is_empty() && self.settle(&undelivered).await.is_err() {
            self.undelivered.lock().extend(undelivered);
        }
        let dialect = self.database.source.dialect;
        // With one writer, an idle worker only reads, and so never makes another wait.
        if dialect.has_one_writer
            && !transact!(self.database, Access::Read, |db| self.rows.is_any_due(db))?
        {
            return Ok(Vec::new());
        }
        loop {
            let from = ClaimStart {
                timed: self.cursor.lock().start(Instant::now()),
                ranked: self.ranked_cursor.lock().start(Instant::now()),
                favours_ranked: self.favours_ranked.fetch_not(Ordering::Relaxed),
            };
            let LeasedBatch { deliveries, last, last_ranked, has_more } =
                self.claim_and_commit(claim, from).await?;
            if let Some((key, until)) = last.filter(|_| dialect.keeps_dead_rows) {
                self.cursor.lock().advance(deliveries.len(), key, until - millis(claim.lease));
            }
            if let Some(key) = last_ranked.filter(|_| dialect.keeps_dead_rows) {
                self.ranked_cursor.lock().advance_ranked(deliveries.len(), key, Instant::now());
            }
            if !deliveries.is_empty() || !has_more {
                return Ok(deliveries);
            }
        }
    }

    async fn renew(&self, leases: &[Lease], length: Duration) -> Result<Vec<bool>, TransportError> {
        transact!(self.database, Access::Renew(length), |db| self.rows.renew(db, leases, length))
    }

    async fn settle(&self, batch: &[(Lease, Verdict)]) -> Result<Vec<bool>, TransportError> {
        let database = &self.database;
        let mut settled =
            transact!(database, Access::WriteUnlessLocked, |db| self.rows.settle(db, batch));
        if settled.as_ref().is_err_and(|error| database.was_locked(error)) {
            settled = transact!(database, Access::Write, |db| self.rows.settle_unlocked(db, batch));
        }
        if batch.iter().any(|(_, verdict)| matches!(verdict, Verdict::Release)) {
            self.cursor.lock().reset();
            self.ranked_cursor.lock().reset();
        }
        let (holds, first_promoted) = settled?;
        if let Some(first) = first_promoted {
            self.cursor.lock().rewind(first);
        }
        if holds.contains(&Hold::Locked) {
            let text = "another transaction has locked the message's row; end that transaction";
            let locked = TransportError::new(format!("{}: {text}", database.source.label));
            let each =
                |hold: &Hold| if *hold == Hold::Locked { Err(locked.clone()) } else { Ok(()) };
            TransportError::for_batch(holds.iter().map(each))?;
        }
        Ok(holds.iter().map(|hold| *hold != Hold::Lost).collect())
    }

    async fn is_empty(&self) -> Result<bool, TransportError> {
        transact!(self.database, Access::Read, |db| self.rows.is_empty(db))
    }

    async fn counts(&self) -> Result<Counts, TransportError> {
        transact!(self.database, Access::Scan, |db| self.rows.counts(db))
    }

    async fn browse(
        &self,
        shelf: Shelf,
        from: Option<&Position>,
        most: usize,
    ) -> Result<Vec<(Position, Headers)>, TransportError> {
        transact!(self.database, Access::Scan, |db| self.rows.browse(db, shelf, from, most))
    }

    async fn peek(&self, shelf: Shelf, at: &Position) -> Result<Option<Packet>, TransportError> {
        transact!(self.database, Access::Scan, |db| self.rows.peek(db, shelf, at))
    }

    async fn take(
        &self,
        shelf: Shelf,
        wanted: &[Position],
        lease: Duration,
    ) -> Result<Vec<Delivery>, TransportError> {
        transact!(self.database, Access::Write, |db| self.rows.take(db, shelf, wanted, lease))
    }

    async fn set_up(&self) -> Result<(), TransportError> {
        self.database.set_up(true).await
    }

    async fn close(&self) {
        self.database.close().await;
    }

    fn arrivals(&self) -> BoxStream<'static, ()> {
        let Some((listen, channel)) =
            self.database.source.listen.as_ref().zip(self.rows.channel.clone())
        else {
            return stream::empty().boxed();
        };
        let queue = self.rows.queue.clone();
        let notifications = listen(channel, Box::new(move |payload| payload == queue));
        stream::select(notifications, timers(self.next_due_at.subscribe())).boxed()
    }
}

#[async_trait]
impl Withdraw for SqlQueue {
    async fn withdraw(&self, ids: &[String]) -> Result<(), TransportError> {
        let handles: Vec<i64> = ids.iter().map(|id| self.rows.handle_of(id)).collect();
        transact!(self.database, Access::Write, |db| self.rows.withdraw(db, handles.clone()))
    }
}

/// Yields whenever the time in `next_due_at` is reached.
fn timers(mut next_due_at: watch::Receiver<Option<Instant>>) -> BoxStream<'static, ()> {
    Box::pin(async_stream::stream! {
        let mut due = None;
        loop {
            tokio::select! {
                changed = next_due_at.changed() => if changed.is_err() { break } else { due = *next_due_at.borrow_and_update() },
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {
                    due = None;
                    yield;
                }
            }
        }
    })
}
