//! Applies a projection's next events, in one unit of work that also moves its checkpoint.
//!
//! The unit of work locks the checkpoint. So only one worker at a time runs a projection, and the
//! lock is released if that worker dies.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::followed::FollowedAggregates;
use super::{Projection, Replay};
use crate::LOG;
use crate::backoff::Backoff;
use crate::bus::AppRef;
use crate::future::with_grace;
use crate::message::text::{clip, printable};
use crate::message::{BoxError, BusError, ErrorKind, Event, Failure, Payload, markers};
use crate::sourcing::Sourcing;
use crate::sourcing::backend::{PAGE_SIZE, Record};
use crate::sourcing::scopes::ProjectionUnit;

/// A batch ends early after this long, because on SQLite it blocks every other writer.
const MAX_BATCH_DURATION: Duration = Duration::from_millis(250);

/// The delays between the attempts at an event that fails.
const RETRY_BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(30));

/// The longest error text that is stored with a checkpoint.
const MAX_ERROR_BYTES: usize = 4096;

/// After this many failures in a row, a rebuild or a worker that waits for the projection gives up.
const FAILURES_BEFORE_STUCK: u32 = 4;

/// The result of one attempt at a batch.
pub(super) enum BatchOutcome {
    /// The batch has committed, and the checkpoint is at this position.
    Advanced(u64),
    /// There are no new events.
    CaughtUp,
    /// Another worker holds the projection's lock.
    Locked,
    /// The batch was rolled back, and the next one will be smaller.
    Shrunk,
    /// The first event after the checkpoint has failed.
    Failed(BusError),
}

/// Runs the batches of one projection, and tracks their size and failures.
pub(super) struct Cursor {
    app: AppRef,
    pub(super) projection: Arc<Projection>,
    shutdown: CancellationToken,
    followed: FollowedAggregates,
    batch_size: usize,
    /// The checkpoint at which the projection last failed.
    failed_at: u64,
    /// How many times in a row it has failed there.
    failures: u32,
}

/// The error for a batch whose transaction the database has failed. It is not the projection's failure.
fn interrupted(cause: BoxError) -> BusError {
    BusError::caused(ErrorKind::Database, "the batch's transaction is lost", cause)
}

impl Cursor {
    pub(super) fn new(
        app: AppRef,
        projection: Arc<Projection>,
        shutdown: CancellationToken,
    ) -> Self {
        let followed = FollowedAggregates::default();
        Self {
            app,
            projection,
            shutdown,
            followed,
            batch_size: PAGE_SIZE,
            failed_at: 0,
            failures: 0,
        }
    }

    /// Runs one batch. With `wait`, it waits for the projection's lock.
    ///
    /// `Err` means that the event store has failed. A failure of the projection itself is
    /// [`BatchOutcome::Failed`].
    pub(super) async fn run_batch(&mut self, wait: bool) -> Result<BatchOutcome, BusError> {
        let app = self.app.clone();
        let sourcing = Sourcing::of(&app)?;
        let name = self.projection.name;
        let unit = ProjectionUnit::new(&app, Replay::__derived(), &self.shutdown);
        let locking = sourcing.backend.lock_projection(&unit.scope, name, wait, self.batch_size);
        let Some(locked) = with_grace(&self.shutdown, locking).await else {
            return Ok(BatchOutcome::Locked);
        };
        let Some((from, records)) = locked? else {
            drop(unit);
            // Either another worker holds the lock, or the checkpoint was deleted and has to be
            // created again.
            let registered = with_grace(&self.shutdown, sourcing.backend.register_projection(name));
            return registered.await.unwrap_or(Ok(())).map(|()| BatchOutcome::Locked);
        };
        let transaction = unit.scope.savepoint();
        let is_interrupted = || transaction.as_ref().is_some_and(|it| it.interruption().is_some());
        let Some(first) = records.first().map(Record::location) else {
            return Ok(BatchOutcome::CaughtUp);
        };

        let started = Instant::now();
        let mut reached = from;
        let mut applied = 0;
        for record in records {
            let position = record.position;
            match self.apply(sourcing, &unit, record).await {
                Ok(()) => {
                    reached = position;
                    applied += 1;
                }
                Err(cause) if is_interrupted() => return Err(interrupted(cause)),
                Err(cause) if applied == 0 => {
                    drop(unit);
                    return self.fail(sourcing, from, &first, cause).await;
                }
                // The failed event's writes must be undone, and events have no savepoints of their
                // own. So roll back, and retry with only the events before it.
                Err(_) if unit.scope.savepoint().is_some_and(|it| it.includes_messages()) => {
                    return Ok(self.shrink(applied));
                }
                Err(_) => break,
            }
            if started.elapsed() > MAX_BATCH_DURATION || self.shutdown.is_cancelled() {
                break;
            }
        }
        let committed = async {
            sourcing.backend.save_checkpoint(&unit.scope, name, reached).await?;
            sourcing.signal_commit(&unit.scope)?;
            unit.commit().await
        };
        match committed.await {
            Ok(()) => {
                self.batch_size = (2 * self.batch_size).min(PAGE_SIZE);
                self.failures = 0;
            }
            Err(failure) if is_interrupted() => return Err(interrupted(failure.into_cause())),
            Err(_) if applied > 1 => return Ok(self.shrink(applied / 2)),
            Err(failure) => return self.fail(sourcing, from, &first, failure.into_cause()).await,
        }
        Ok(BatchOutcome::Advanced(reached))
    }

    /// Upcasts one record, and calls the projection's functions for the resulting events.
    async fn apply(
        &mut self,
        sourcing: &Sourcing,
        unit: &ProjectionUnit,
        record: Record,
    ) -> Result<(), BoxError> {
        let aggregate = Arc::clone(&record.aggregate);
        let has_own_name =
            self.projection.functions.iter().any(|(wire, _)| record.event.is_named_as(wire));
        let events = sourcing.open(record).and_then(|events| {
            events.iter().try_for_each(|stored| sourcing.upcasters.check_is_known(stored))?;
            Ok(events)
        });
        let events = match events {
            Err(_)
                if !has_own_name
                    && !self.followed.contains(sourcing, &self.projection, &aggregate).await? =>
            {
                return Ok(());
            }
            events => events?,
        };
        for stored in events {
            for (_, function) in
                self.projection.functions.iter().filter(|(wire, _)| stored.is_named_as(wire))
            {
                self.followed.insert(&aggregate);
                let event = Payload::Owned(Box::new(stored.clone()));
                let calling = unit.call(function, event, stored.stamps().clone());
                let called = AssertUnwindSafe(calling).catch_unwind().await;
                called
                    .map_err(|panic| BusError::panicked(&*panic))?
                    .map_err(Failure::into_cause)?;
            }
        }
        Ok(())
    }

    fn shrink(&mut self, batch_size: usize) -> BatchOutcome {
        self.batch_size = batch_size;
        BatchOutcome::Shrunk
    }

    /// Counts, logs and stores a failure of the event after `checkpoint`.
    async fn fail(
        &mut self,
        sourcing: &Sourcing,
        checkpoint: u64,
        location: &str,
        cause: BoxError,
    ) -> Result<BatchOutcome, BusError> {
        let name = self.projection.name;
        self.failures =
            if self.failed_at == checkpoint { self.failures.saturating_add(1) } else { 1 };
        self.failed_at = checkpoint;
        let text = printable(&clip(
            &format!("it fails at {location}: {}", markers::causes(&*cause).join(": ")),
            MAX_ERROR_BYTES,
        ));
        tracing::warn!(target: LOG, projection = name, failures = self.failures, "{text}");
        let error = BusError::new(
            ErrorKind::Projection,
            format!("the projection `{name}` is stuck: {text}"),
        );
        let recording = sourcing.backend.record_failure(name, checkpoint, text);
        with_grace(&self.shutdown, recording).await.transpose()?;
        Ok(BatchOutcome::Failed(error))
    }

    pub(super) fn is_stuck(&self) -> bool {
        self.failures >= FAILURES_BEFORE_STUCK
    }

    /// The delay before the next attempt after a failure.
    pub(super) fn pause(&self) -> Duration {
        RETRY_BACKOFF.delay(self.failures)
    }

    pub(super) async fn pause_or_give_up(&self, error: BusError) -> Result<(), BusError> {
        if self.is_stuck() {
            return Err(error);
        }
        tokio::time::sleep(self.pause()).await;
        Ok(())
    }
}
