//! Counts what waits in an app's transports.

use std::time::Duration;

use serde::Serialize;

use crate::bus::AppInner;
use crate::transport::{Counts, Endpoint};

/// All that waits in a failure transport counts as failed.
#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct Backlog {
    pub(crate) ready: u64,
    pub(crate) delayed: u64,
    pub(crate) in_flight: u64,
    pub(crate) failed: u64,
    pub(crate) oldest_seconds: Option<f64>,
    /// Only an app with a database has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) outbox: Option<u64>,
}

#[derive(Clone, Serialize)]
#[serde(untagged)]
pub(crate) enum Count {
    Known(Backlog),
    Unreachable { error: String },
}

/// Those in which something can wait.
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
    let outbox = match &app.database {
        Some(storage) => Some(storage.in_outbox(queue).await.map_err(|error| error.to_string())?),
        None => None,
    };
    let refused = match app.database.as_ref().and_then(|storage| storage.refused(queue)) {
        Some(store) => store.call(|backend| async move { backend.counts().await }).await,
        None => Ok(Counts::default()),
    };
    let refused = refused.map_err(|error| format!("the outbox cannot be read: {error}"))?.failed;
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
        Backlog { ready, delayed, in_flight, failed: failed + refused, oldest_seconds, outbox }
    })
}

/// The pause before the next count. Counting a long queue is slow, and gets a twentieth of the time.
pub(crate) fn next_count_in(least: Duration, last_took: Duration) -> Duration {
    least.max((20 * last_took).min(Duration::from_secs(60)))
}
