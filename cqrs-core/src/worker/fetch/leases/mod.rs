//! Renews the leases of a worker's messages, and settles the messages in batches.
//!
//! Each transport has one [`LeaseManager`]. It wraps every delivery in a [`LeasedMessage`], which
//! sends its verdict (acknowledge, retry, fail or release) to a background [`task`] when dropped.
//! That task runs on the transport's runtime, so it goes on while a handler blocks its thread.

mod task;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use tokio::sync::{Notify, mpsc};

use self::task::LeaseTask;
use super::outage::OutageTracker;
use crate::codec::Packet;
use crate::lease::RenewalTimer;
use crate::transport::{Delivery, Lease, Queue, TransportError, Verdict};

/// A request to the background task. The `u64` is a key that identifies the message.
enum Request {
    /// Start renewing these leases.
    Track(Vec<(u64, Lease)>),
    /// Stop renewing a lease, and send this verdict. `None` sends nothing, as when the handler's
    /// transaction has acknowledged the message.
    Settle(u64, Option<Verdict>),
}

/// The state that the background task shares with the worker.
struct Shared {
    queue: Arc<Queue>,
    outage: OutageTracker,
    next_key: AtomicU64,
    unsettled: AtomicUsize,
    /// How many of the unsettled messages are being released.
    releasing: AtomicUsize,
    waiting_for_permits: AtomicUsize,
    /// Whether the queue has had a message with an ordering key. Settling such a message makes the
    /// next one with its key ready.
    has_ordering_keys: AtomicBool,
    worker: Arc<Notify>,
}

impl Shared {
    /// Updates the counts and wakes the worker, after the back end has taken these verdicts.
    fn record_settled(&self, verdicts: &[(Lease, Verdict)]) {
        let is_due = |verdict: &Verdict| {
            matches!(verdict, Verdict::Release | Verdict::Retry { delay: Duration::ZERO, .. })
        };
        if self.has_ordering_keys.load(Ordering::Relaxed)
            || verdicts.iter().any(|(_, verdict)| is_due(verdict))
        {
            self.queue.notify_workers();
        }
        let released = verdicts.iter().filter(|(_, verdict)| matches!(verdict, Verdict::Release));
        self.releasing.fetch_sub(released.count(), Ordering::AcqRel);
        self.unsettled.fetch_sub(verdicts.len(), Ordering::AcqRel);
        self.worker.notify_one();
    }
}

/// A handle to the task that renews and settles the leases on one transport.
#[derive(Clone)]
pub(crate) struct LeaseManager {
    shared: Arc<Shared>,
    requests: mpsc::UnboundedSender<Request>,
}

impl LeaseManager {
    /// Spawns the background task, which also forwards the back end's notifications of new
    /// messages. `worker` is woken whenever messages have been settled.
    pub(crate) fn start(
        queue: &Arc<Queue>,
        worker: &Arc<Notify>,
        keepalive: Option<Duration>,
    ) -> Result<Self, TransportError> {
        let shared = Arc::new(Shared {
            queue: Arc::clone(queue),
            outage: OutageTracker::new(Arc::clone(&queue.name)),
            next_key: AtomicU64::new(0),
            unsettled: AtomicUsize::new(0),
            releasing: AtomicUsize::new(0),
            waiting_for_permits: AtomicUsize::new(0),
            has_ordering_keys: AtomicBool::new(false),
            worker: Arc::clone(worker),
        });
        let (requests, inbox) = mpsc::unbounded_channel();
        let task = LeaseTask::new(Arc::clone(&shared));
        let mut timer = RenewalTimer::new(queue.settings.lease);
        if let Some(interval) = keepalive {
            timer = timer.at_least_every(interval);
        }
        let watched = Arc::clone(queue);
        queue.runtime()?.spawn(async move {
            let arrivals = watched.backend.arrivals().chain(futures_util::stream::pending());
            tokio::select! {
                () = task.run(inbox, timer) => {}
                () = arrivals.map(|()| watched.notify_workers()).collect::<()>() => {}
            }
        });
        Ok(Self { shared, requests })
    }

    pub(crate) fn queue(&self) -> &Arc<Queue> {
        &self.shared.queue
    }

    pub(crate) fn outage(&self) -> &OutageTracker {
        &self.shared.outage
    }

    /// How many messages have been claimed, and not yet settled with the back end.
    pub(crate) fn unsettled(&self) -> usize {
        self.shared.unsettled.load(Ordering::Acquire)
    }

    /// Whether messages are being released. A fetch during that time could overtake them.
    pub(crate) fn is_releasing(&self) -> bool {
        self.shared.releasing.load(Ordering::Acquire) > 0
    }

    /// How many messages wait for a handler's concurrency limit.
    pub(crate) fn waiting_for_permits(&self) -> usize {
        self.shared.waiting_for_permits.load(Ordering::Acquire)
    }

    /// Starts renewing the leases of newly claimed messages.
    pub(crate) fn hold(&self, deliveries: Vec<Delivery>) -> Vec<LeasedMessage> {
        if deliveries.iter().any(|delivery| delivery.packet.ordering_key().is_some()) {
            self.shared.has_ordering_keys.store(true, Ordering::Relaxed);
        }
        let first = self.shared.next_key.fetch_add(deliveries.len() as u64, Ordering::Relaxed);
        self.shared.unsettled.fetch_add(deliveries.len(), Ordering::AcqRel);
        let mut leases = Vec::with_capacity(deliveries.len());
        let mut messages = Vec::with_capacity(deliveries.len());
        for (key, Delivery { packet, lease, crashes }) in (first..).zip(deliveries) {
            leases.push((key, lease.clone()));
            messages.push(LeasedMessage {
                packet,
                crashes,
                lease,
                key,
                lease_manager: self.clone(),
                verdict: Some(Verdict::Release),
            });
        }
        if !leases.is_empty() {
            let _ = self.requests.send(Request::Track(leases));
        }
        messages
    }
}

/// A message whose lease is being renewed. Dropping it releases the message to its queue, with no
/// attempt counted.
pub(crate) struct LeasedMessage {
    pub(crate) packet: Packet,
    /// How many earlier deliveries ended without a verdict, as when their worker died.
    pub(crate) crashes: u32,
    pub(crate) lease: Lease,
    key: u64,
    lease_manager: LeaseManager,
    verdict: Option<Verdict>,
}

impl LeasedMessage {
    pub(crate) fn queue(&self) -> &Arc<Queue> {
        self.lease_manager.queue()
    }

    pub(crate) fn outage(&self) -> &OutageTracker {
        self.lease_manager.outage()
    }

    /// Counts the message as waiting for a concurrency limit, until the guard is dropped.
    pub(crate) fn wait_for_permit(&self) -> PermitWait<'_> {
        self.lease_manager.shared.waiting_for_permits.fetch_add(1, Ordering::AcqRel);
        PermitWait(&self.lease_manager.shared)
    }

    /// Queues the verdict. The background task sends it, and retries until the back end takes it.
    pub(crate) fn settle(mut self, verdict: Verdict) {
        self.verdict = Some(verdict);
    }

    /// Stops renewing the lease without a verdict, since the message has left its queue already.
    pub(crate) fn forget(mut self) {
        self.verdict = None;
    }
}

pub(crate) struct PermitWait<'a>(&'a Shared);

impl Drop for PermitWait<'_> {
    fn drop(&mut self) {
        self.0.waiting_for_permits.fetch_sub(1, Ordering::AcqRel);
        self.0.worker.notify_one();
    }
}

impl Drop for LeasedMessage {
    fn drop(&mut self) {
        // During a panic, let the lease expire, which counts as a crash. A released message would
        // come straight back and panic again.
        self.verdict
            .take_if(|verdict| matches!(verdict, Verdict::Release) && std::thread::panicking());
        if matches!(self.verdict, Some(Verdict::Release)) {
            self.lease_manager.shared.releasing.fetch_add(1, Ordering::AcqRel);
        }
        // If the background task is gone, the lease expires by itself.
        let _ = self.lease_manager.requests.send(Request::Settle(self.key, self.verdict.take()));
    }
}
