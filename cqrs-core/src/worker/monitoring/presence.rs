//! Tells the dashboard which workers are running.
//!
//! Each worker keeps a status record in shared state. The record expires unless it is renewed, so a
//! worker that is killed disappears by itself.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use futures_util::TryFutureExt;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::health::{HealthSnapshot, HealthState};
use crate::lease::{self, RenewalError, RenewalTimer};
use crate::message::text::clip;
use crate::message::{BusError, MessageId};
use crate::transport::{MAX_WORKER_STATUS_LEN, Queue, SharedState};

/// How long a record lasts without renewal, and so how long a killed worker is still listed.
const TTL: Duration = Duration::from_secs(15);

/// A worker that stops sooner than this writes no record at all.
const INITIAL_DELAY: Duration = Duration::from_secs(1);

/// How long a stopping worker waits for its record to be removed.
const REMOVE_TIMEOUT: Duration = Duration::from_secs(1);

const MAX_HOST_SIZE: usize = 64;

/// A worker's record. Other versions of the library read it, so fields may only be added, with a
/// default.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct WorkerStatus {
    host: String,
    pid: u32,
    /// When the worker started, in seconds since 1970.
    since: u64,
    slots: usize,
    busy: usize,
    handled: u64,
    retried: u64,
    failed: u64,
    transports: Vec<String>,
    /// How many transports were left out to keep the record within its size limit.
    more: usize,
}

impl WorkerStatus {
    pub(crate) fn new(queues: &[Arc<Queue>], slots: usize) -> Self {
        Self {
            host: clip(&gethostname::gethostname().to_string_lossy(), MAX_HOST_SIZE),
            pid: std::process::id(),
            since: UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
            slots,
            transports: queues.iter().map(|queue| queue.name.to_string()).collect(),
            ..Self::default()
        }
    }

    /// Takes over the current counts, and returns the record as JSON.
    fn update_json(&mut self, HealthSnapshot { in_flight, counts, .. }: HealthSnapshot) -> String {
        self.busy = in_flight;
        self.handled = counts.handled;
        self.retried = counts.retried;
        self.failed = counts.failed;
        loop {
            let json = serde_json::to_string(self).unwrap_or_default();
            if json.len() <= MAX_WORKER_STATUS_LEN || self.transports.pop().is_none() {
                return json;
            }
            self.more += 1;
        }
    }
}

/// Renews the worker's record until `ended` is cancelled, and then removes the record.
pub(crate) async fn run(
    shared_state: SharedState,
    mut status: WorkerStatus,
    health: HealthState,
    ended: CancellationToken,
) {
    let id = MessageId::generate();
    // Errors are not logged here. An outage is logged where it delays messages.
    let write = |json: String, ttl: Duration| {
        shared_state.heartbeat(id.to_string(), json, ttl).map_err(|_| RenewalError::default())
    };
    if ended.run_until_cancelled(sleep(INITIAL_DELAY)).await.is_none() {
        return;
    }
    let renew = || write(status.update_json(health.snapshot()), TTL);
    lease::keep_alive(RenewalTimer::new(TTL).due_now(), renew, ended.cancelled()).await;
    let _ = timeout(REMOVE_TIMEOUT, write(String::new(), Duration::ZERO)).await;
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
