//! Tells the dashboard which workers are running, through the state that they share.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::health::{HealthSnapshot, HealthState};
use crate::message::text::clip;
use crate::message::{BusError, MessageId};
use crate::transport::{MAX_WORKER_STATUS_LEN, Queue, SharedState};

const EVERY: Duration = Duration::from_secs(5);
const TTL: Duration = Duration::from_secs(15);

/// A worker that is done at once is not worth a write. Nor is a stop held up for longer than this.
const BRIEF: Duration = Duration::from_secs(1);

/// Other versions read it: fields may be added, with a default.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct WorkerStatus {
    host: String,
    pid: u32,
    /// Seconds since 1970.
    since: u64,
    slots: usize,
    busy: usize,
    handled: u64,
    retried: u64,
    failed: u64,
    transports: Vec<String>,
    /// How many further transports it had no room for.
    more: usize,
}

impl WorkerStatus {
    pub(crate) fn new(queues: &[Arc<Queue>], slots: usize) -> Self {
        Self {
            host: clip(&gethostname::gethostname().to_string_lossy(), 64),
            pid: std::process::id(),
            since: UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
            slots,
            transports: queues.iter().map(|queue| queue.name.to_string()).collect(),
            ..Self::default()
        }
    }

    fn update_json(&mut self, HealthSnapshot { in_flight, counts, .. }: HealthSnapshot) -> String {
        (self.busy, self.handled, self.retried, self.failed) =
            (in_flight, counts.handled, counts.retried, counts.failed);
        loop {
            let json = serde_json::to_string(self).unwrap_or_default();
            if json.len() <= MAX_WORKER_STATUS_LEN || self.transports.pop().is_none() {
                return json;
            }
            self.more += 1;
        }
    }
}

/// Renews the note until `ended`, and then takes it back.
pub(crate) async fn run(
    shared_state: SharedState,
    mut status: WorkerStatus,
    health: HealthState,
    ended: CancellationToken,
) {
    let id = MessageId::generate();
    // An outage is reported where it holds messages up.
    let announce = async |status: String, ttl: Duration| {
        drop(shared_state.heartbeat(id.to_string(), status, ttl).await)
    };
    if ended.run_until_cancelled(sleep(BRIEF)).await.is_none() {
        return;
    }
    let renew = async {
        loop {
            announce(status.update_json(health.snapshot()), TTL).await;
            sleep(EVERY).await;
        }
    };
    ended.run_until_cancelled(renew).await;
    let _ = timeout(BRIEF, announce(String::new(), Duration::ZERO)).await;
}

/// The running workers, oldest first.
pub(crate) async fn running_workers(
    shared_state: &SharedState,
) -> Result<Vec<WorkerStatus>, BusError> {
    let statuses = shared_state.worker_statuses().await;
    let statuses =
        statuses.map_err(|error| shared_state.failed("cannot list the workers", error))?;
    let mut statuses: Vec<WorkerStatus> =
        statuses.iter().filter_map(|json| serde_json::from_str(json).ok()).collect();
    statuses.sort_by_key(|status| (status.since, status.pid));
    Ok(statuses)
}
