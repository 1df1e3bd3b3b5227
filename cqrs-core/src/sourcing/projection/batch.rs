//! Takes a projection through its next events, in one unit of work with its checkpoint.
//!
//! The unit locks the checkpoint, so one worker at a time has a projection, and a dead one has none.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::{Projection, Replay};
use crate::LOG;
use crate::bus::{AppRef, ProjectionUnit};
use crate::message::text::{clip, printable};
use crate::message::{BoxError, BusError, ErrorKind, Event, Failure, Payload, markers};
use crate::sourcing::Sourcing;
use crate::sourcing::backend::{PAGE, Record};

/// A batch ends early after this long, since on SQLite it holds up every writer.
const LONGEST_BATCH: Duration = Duration::from_millis(250);

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// After this many failures in a row, whoever waits for the projection gives up.
const STUCK_AFTER: u32 = 4;

pub(super) enum Step {
    /// It has committed up to this position.
    At(u64),
    CaughtUp,
    /// Another worker has it.
    Taken,
    /// The batch was rolled back, and the next is smaller.
    Narrowed,
    /// The very next event has failed.
    Failed(BusError),
}

pub(super) struct Cursor {
    app: AppRef,
    pub(super) projection: Arc<Projection>,
    shutdown: CancellationToken,
    most: usize,
    /// The checkpoint at which it last failed, and how often in a row.
    failures: (u64, u32),
}

impl Cursor {
    pub(super) fn new(
        app: AppRef,
        projection: Arc<Projection>,
        shutdown: CancellationToken,
    ) -> Self {
        Self { app, projection, shutdown, most: PAGE, failures: (0, 0) }
    }

    /// An error is the store's, and no fault of the projection.
    pub(super) async fn step(&mut self, waits: bool) -> Result<Step, BusError> {
        let app = self.app.clone();
        let (sourcing, name) = (Sourcing::of(&app)?, self.projection.name);
        let unit = ProjectionUnit::new(&app, Replay::__derived(), &self.shutdown);
        let Some((from, records)) =
            sourcing.journal.take_projection(&unit.scope, name, waits, self.most).await?
        else {
            drop(unit);
            // Or somebody has deleted its checkpoint.
            return sourcing.journal.enrol(name).await.map(|()| Step::Taken);
        };
        let Some(first) = records.first().map(Record::place) else { return Ok(Step::CaughtUp) };

        let (mut reached, mut applied, started): (u64, usize, Instant) = (from, 0, Instant::now());
        for record in records {
            let position = record.position;
            match self.apply(sourcing, &unit, record).await {
                Ok(()) => (reached, applied) = (position, applied + 1),
                Err(cause) if applied == 0 => {
                    drop(unit);
                    return self.fail(sourcing, from, &first, cause).await;
                }
                // The failed event's own writes have to go, and there is no savepoint for each.
                Err(_) if unit.scope.savepoint().is_some_and(|it| it.includes_messages()) => {
                    return Ok(self.narrow(applied));
                }
                Err(_) => break,
            }
            if started.elapsed() > LONGEST_BATCH || self.shutdown.is_cancelled() {
                break;
            }
        }
        let committed = async {
            sourcing.journal.move_checkpoint(&unit.scope, name, reached).await?;
            sourcing.signal_commit(&unit.scope)?;
            unit.commit().await
        };
        match committed.await {
            Ok(()) => (self.most, self.failures) = ((2 * self.most).min(PAGE), (0, 0)),
            Err(_) if applied > 1 => return Ok(self.narrow(applied / 2)),
            Err(failure) => return self.fail(sourcing, from, &first, failure.into_cause()).await,
        }
        Ok(Step::At(reached))
    }

    async fn apply(
        &self,
        sourcing: &Sourcing,
        unit: &ProjectionUnit,
        record: Record,
    ) -> Result<(), BoxError> {
        for stored in sourcing.upcasters.apply(record)? {
            sourcing.upcasters.check_is_known(&stored)?;
            for (_, function) in
                self.projection.functions.iter().filter(|(wire, _)| stored.is_named_as(wire))
            {
                let called =
                    AssertUnwindSafe(unit.call(function, Payload::Owned(Box::new(stored.clone()))))
                        .catch_unwind()
                        .await;
                called
                    .map_err(|panic| BusError::panicked(&*panic))?
                    .map_err(Failure::into_cause)?;
            }
        }
        Ok(())
    }

    fn narrow(&mut self, most: usize) -> Step {
        self.most = most;
        Step::Narrowed
    }

    async fn fail(
        &mut self,
        sourcing: &Sourcing,
        checkpoint: u64,
        place: &str,
        cause: BoxError,
    ) -> Result<Step, BusError> {
        let name = self.projection.name;
        self.failures = (
            checkpoint,
            if self.failures.0 == checkpoint { self.failures.1.saturating_add(1) } else { 1 },
        );
        let text = printable(&clip(
            &format!("it fails at {place}: {}", markers::causes(&*cause).join(": ")),
            4096,
        ));
        tracing::warn!(target: LOG, projection = name, failures = self.failures.1, "{text}");
        let error = BusError::new(
            ErrorKind::Projection,
            format!("the projection `{name}` is stuck: {text}"),
        );
        sourcing.journal.note_failure(name, checkpoint, text).await?;
        Ok(Step::Failed(error))
    }

    pub(super) fn is_stuck(&self) -> bool {
        self.failures.1 >= STUCK_AFTER
    }

    /// The wait after a failure.
    pub(super) fn pause(&self) -> Duration {
        FIRST_PAUSE
            .saturating_mul(1 << self.failures.1.saturating_sub(1).min(16))
            .min(LONGEST_PAUSE)
    }

    pub(super) async fn pause_or_give_up(&self, error: BusError) -> Result<(), BusError> {
        if self.is_stuck() {
            return Err(error);
        }
        tokio::time::sleep(self.pause()).await;
        Ok(())
    }
}
