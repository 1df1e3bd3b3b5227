//! Decides when a worker copies events from the log to its subscription's queue.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::sync::Mutex;
use tokio::task::JoinHandle;

use super::{Copied, Subscriber, TopicBackend};
use crate::transport::{TransportResult, io};

/// Behind a backlog, the next copy begins in the background once the queue has less than this many claims.
const CLAIMS_AHEAD: usize = 8;

#[derive(Default)]
pub(super) struct Refill {
    /// About how many messages can be claimed before more have to be copied.
    supply: AtomicUsize,
    copies: Mutex<Copies>,
}

#[derive(Default)]
struct Copies {
    /// Whether the last copy has left events in the log.
    has_backlog: bool,
    in_background: Option<JoinHandle<TransportResult<Option<Copied>>>>,
}

impl Refill {
    /// Makes sure that the queue has enough for a claim of `wanted` messages, if the log has. Returns whether
    /// the log may have more, or `None` if there is no such subscription.
    pub(super) async fn before_claim(
        &self,
        backend: &Arc<dyn TopicBackend>,
        subscriber: &Subscriber,
        wanted: usize,
    ) -> TransportResult<Option<bool>> {
        let mut copies = self.copies.lock().await;
        let is_short = self.supply.load(Ordering::Relaxed) < wanted;
        let earlier = copies.in_background.take_if(|task| is_short || task.is_finished());
        // Only a copy that begins now can tell that nothing is left.
        let is_current = is_short && earlier.is_none();
        if is_short || earlier.is_some() {
            copies.has_backlog = false;
            let copied = match earlier {
                Some(task) => task.await.map_err(|_| io::interrupted())?,
                None => backend.copy(subscriber).await,
            };
            let Some(Copied { supply, has_more }) = copied? else { return Ok(None) };
            self.supply.fetch_add(supply, Ordering::Relaxed);
            copies.has_backlog = has_more;
        }

        let is_low = self.supply.load(Ordering::Relaxed) < wanted.saturating_mul(CLAIMS_AHEAD);
        if copies.has_backlog && is_low && copies.in_background.is_none() {
            let (backend, subscriber) = (Arc::clone(backend), subscriber.clone());
            let copy = async move { backend.copy(&subscriber).await };
            copies.in_background = Some(io::runtime()?.spawn(copy));
        }
        Ok(Some(copies.has_backlog || !is_current))
    }

    /// A claim that got less than it wanted has emptied the queue, with whatever help from other workers.
    pub(super) fn after_claim(&self, wanted: usize, got: usize) {
        let left = self.supply.load(Ordering::Relaxed).saturating_sub(got);
        self.supply.store(if got < wanted { 0 } else { left }, Ordering::Relaxed);
    }

    /// Waits for the copy in the background, if there is one.
    pub(super) async fn finish(&self) {
        if let Some(task) = self.copies.lock().await.in_background.take() {
            let _ = task.await;
        }
    }
}
