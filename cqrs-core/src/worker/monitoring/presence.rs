//! Tells the dashboard which workers are running, through the state that they share.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::health::{Pulse, Vitals};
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
pub(crate) struct Note {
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

impl Note {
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

    fn write(&mut self, Vitals { in_flight, tally, .. }: Vitals) -> String {
        (self.busy, self.handled, self.retried, self.failed) =
            (in_flight, tally.handled, tally.retried, tally.failed);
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
pub(crate) async fn keep(
    board: SharedState,
    mut note: Note,
    pulse: Pulse,
    ended: CancellationToken,
) {
    let id = MessageId::generate();
    // An outage is reported where it holds messages up.
    let announce =
        async |note: String, ttl: Duration| drop(board.heartbeat(id.to_string(), note, ttl).await);
    if ended.run_until_cancelled(sleep(BRIEF)).await.is_none() {
        return;
    }
    let renew = async {
        loop {
            announce(note.write(pulse.read()), TTL).await;
            sleep(EVERY).await;
        }
    };
    ended.run_until_cancelled(renew).await;
    let _ = timeout(BRIEF, announce(String::new(), Duration::ZERO)).await;
}

/// The running workers, oldest first.
pub(crate) async fn all(board: &SharedState) -> Result<Vec<Note>, BusError> {
    let notes = board.worker_statuses().await;
    let notes = notes.map_err(|error| board.failed("cannot list the workers", error))?;
    let mut notes: Vec<Note> =
        notes.iter().filter_map(|json| serde_json::from_str(json).ok()).collect();
    notes.sort_by_key(|note| (note.since, note.pid));
    Ok(notes)
}
