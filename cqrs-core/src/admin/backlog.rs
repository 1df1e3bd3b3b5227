//! Counts the messages in an app's transports, for `stats`, the dashboard and the worker's gauges.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use crate::bus::AppInner;
use crate::transport::{Counts, Endpoint, Queue};

/// The pause between two counts is this many times as long as a count takes, up to [`MAX_PAUSE`].
const PAUSE_FACTOR: u32 = 20;
const MAX_PAUSE: Duration = Duration::from_secs(60);

/// The message counts of one transport. In a failure transport, every waiting message counts as
/// failed.
#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct Backlog {
    pub(crate) ready: u64,
    pub(crate) delayed: u64,
    pub(crate) in_flight: u64,
    pub(crate) failed: u64,
    /// How long the oldest ready message has waited, if the back end can tell.
    pub(crate) oldest_seconds: Option<f64>,
    /// Messages that wait in the outbox. `None` if the app has no database.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) outbox: Option<u64>,
    /// How long the oldest of those has been due.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) outbox_oldest_seconds: Option<f64>,
    /// Whether the transport was paused when this process last read the workers' signals.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) paused: bool,
}

/// The result of counting one transport.
#[derive(Clone, Serialize)]
#[serde(untagged)]
pub(crate) enum Count {
    Known(Backlog),
    Unreachable { error: String },
}

/// The transports worth counting: those that workers consume, and failure transports.
pub(crate) fn transports(app: &AppInner) -> impl Iterator<Item = &Endpoint> {
    app.transports
        .iter()
        .filter(|one| one.queue.is_some() && (one.is_consumed || one.holds_failures))
}

pub(crate) async fn count(app: &AppInner, transport: &Endpoint) -> Count {
    read(app, transport).await.map_or_else(|error| Count::Unreachable { error }, Count::Known)
}

async fn read(app: &AppInner, transport: &Endpoint) -> Result<Backlog, String> {
    let Some(queue) = &transport.queue else { return Ok(Backlog::default()) };
    let database = app.database.as_ref();
    let unsent = count_in_outbox(database.and_then(|it| it.outbox_contents(queue))).await?;
    let refused = count_in_outbox(database.and_then(|it| it.outbox_failure_store(queue))).await?;
    let outbox = database.map(|_| unsent.ready + unsent.delayed + unsent.in_flight);
    let counts = queue.call(|backend| async move { backend.counts().await }).await;
    let Counts { ready, delayed, in_flight, failed, oldest } = counts.map_err(|error| {
        let waiting =
            outbox.map(|count| format!(" ({count} wait in the outbox)")).unwrap_or_default();
        format!("{}{waiting}", queue.failed("cannot be read", error))
    })?;
    Ok(if transport.holds_failures {
        Backlog { in_flight, failed: failed + ready + delayed, outbox, ..Backlog::default() }
    } else {
        let oldest_seconds = oldest.map(|age| age.as_secs_f64());
        Backlog {
            ready,
            delayed,
            in_flight,
            failed: failed + refused.failed,
            oldest_seconds,
            outbox,
            outbox_oldest_seconds: unsent.oldest.map(|age| age.as_secs_f64()),
            paused: queue.is_paused(),
        }
    })
}

async fn count_in_outbox(rows: Option<&Arc<Queue>>) -> Result<Counts, String> {
    let Some(rows) = rows else { return Ok(Counts::default()) };
    let counts = rows.call(|backend| async move { backend.counts().await }).await;
    counts.map_err(|error| format!("the outbox cannot be read: {error}"))
}

/// The pause before the next count. Counting a long queue is slow, so the pause grows with the time
/// that the last count took.
pub(crate) fn next_count_in(min: Duration, last_took: Duration) -> Duration {
    min.max((PAUSE_FACTOR * last_took).min(MAX_PAUSE))
}
