//! Runs a test app's queues, and moves their time.

use std::time::Duration;

use crate::bus::TestStep;
use crate::clock::time_left;
use crate::transport::{MemoryTransport, Queue, units};
use crate::workflows::definition::Workflows;
use crate::{App, StopReason, WorkerReport};

/// After this many deliveries, a drain assumes that the queues will never be empty.
const MAX_DELIVERIES: u64 = 100_000;

/// The queues that a worker takes from.
fn queues(app: &App) -> impl Iterator<Item = (&Queue, &MemoryTransport)> {
    let consumed = app.inner.transports.iter().filter(|transport| transport.is_consumed);
    consumed.filter_map(|transport| {
        transport.queue.as_deref().zip(transport.capabilities.memory.as_deref())
    })
}

/// How long it is until the next message is due, on the transports that are not paused.
fn next_due(app: &App) -> Option<Duration> {
    queues(app).filter(|(queue, _)| !queue.is_paused()).filter_map(|(_, it)| it.next_due()).min()
}

/// Relays to the queues the messages that transactions have written to the outbox.
async fn relay(app: &App) {
    if let Some(database) = &app.inner.database {
        database.relay().await;
    }
}

/// Runs a worker until nothing is due, for at most `limit` deliveries.
async fn run_worker(app: &App, limit: u64) -> WorkerReport {
    relay(app).await;
    let transports = queues(app).filter(|(queue, _)| queue.settings.workflow.is_none());
    let names = transports.map(|(queue, _)| &*queue.name);
    let mut worker = app.worker().transports(names).concurrency(1).limit(limit).until_empty();
    worker.tuning.leaves_delayed = true;
    let report = worker.run().await.unwrap_or_else(|error| panic!("{error}"));
    assert!(
        report.reason() != StopReason::Limit,
        "the queues are not empty after {MAX_DELIVERIES} deliveries"
    );
    let faults = Workflows::of(&app.inner)
        .and_then(|all| all.replay_faults.lock().as_mut().map(std::mem::take));
    if let Some(faults) = faults.filter(|faults| !faults.is_empty()) {
        panic!("a workflow is not deterministic. {}", faults.join("\n"));
    }
    relay(app).await;
    report
}

/// Handles messages until none is due, or with `skips_time` until none is left. Returns how many succeeded.
pub(super) async fn drain(app: &App, skips_time: bool) -> u64 {
    let (mut handled, mut left) = (0, MAX_DELIVERIES);
    loop {
        let report = run_worker(app, left).await;
        handled += report.handled();
        left = left.saturating_sub(report.counts.deliveries);
        match next_due(app) {
            Some(wait) if skips_time || wait.is_zero() => skip(app, wait),
            _ => return handled,
        }
    }
}

/// See [`TestRecorder::work`](crate::bus::TestRecorder::work).
pub(super) async fn step(app: &App, until: Option<i64>) -> TestStep {
    if run_worker(app, MAX_DELIVERIES).await.counts.deliveries > 0 {
        return TestStep::Progressed;
    }
    let now = app.inner.clock.queue_millis();
    let left = until.map(|time| time_left(time, now));
    let is_busy = queues(app).any(|(_, queue)| queue.has_leased());
    match next_due(app)
        .map(|due| left.map_or(due, |left| left.min(due)))
        .or(left.filter(|_| !is_busy))
    {
        Some(wait) => {
            skip(app, wait);
            TestStep::Progressed
        }
        None if is_busy => TestStep::Busy,
        None => TestStep::Idle,
    }
}

/// Lets time pass for queued messages, and not for schedules.
fn skip(app: &App, time: Duration) {
    app.inner.clock.shift(|offsets| offsets.skipped += time);
    queues(app).for_each(|(_, queue)| queue.skip(time));
}

pub(super) fn advance(app: &App, time: Duration) {
    let time = time.min(units::MAX_DURATION);
    app.inner.clock.shift(|offsets| offsets.advanced += time);
    queues(app).for_each(|(_, queue)| queue.skip(time));
    app.inner.shared_state.iter().for_each(|state| state.skip(time));
}
