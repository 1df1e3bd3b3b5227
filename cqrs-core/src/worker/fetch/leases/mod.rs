//! Renews the leases of a worker's messages, and settles the messages in batches.
//!
//! Each transport has one [`LeaseManager`]. It wraps every delivery in a [`LeasedMessage`], which
//! queues its verdict (acknowledge, retry, fail or release) when dropped. A background task does the
//! [`renewal`] and the [`settlement`] side by side, so that neither waits for the other. It runs on
//! the transport's runtime, and so goes on while a handler blocks its thread.

mod renewal;
mod settlement;

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use fnv::FnvHashMap;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

use self::settlement::Settlement;
use super::outage::{Operation, OutageTracker};
use crate::codec::Packet;
use crate::lease::RenewalTimer;
use crate::stall::{Stall, Stopwatch};
use crate::transaction::jobs::ReadAhead;
use crate::transport::{Delivery, Lease, Queue, TransportError, Verdict};
use crate::worker::shutdown::Shutdown;

/// The messages that have been claimed, and not yet settled with the back end.
#[derive(Default)]
struct Table {
    leases: FnvHashMap<u64, Tracked>,
    next_key: u64,
    /// The verdicts that have yet to be sent, each with its key in `leases`.
    verdicts: Vec<(u64, Verdict)>,
    /// Whether any of them has to be sent at once.
    is_urgent: bool,
}

struct Tracked {
    lease: Lease,
    extended_at: Instant,
    /// Tells the handler that the lease is lost. `None` once the message has a verdict.
    lost: Option<CancellationToken>,
}

/// The state that the background task shares with the worker.
struct Shared {
    queue: Arc<Queue>,
    outage: OutageTracker,
    table: Mutex<Table>,
    /// Notified when the table gets its first verdict, and its first urgent one.
    has_verdicts: Notify,
    settlement: Settlement,
    renewing: Stopwatch,
    /// The size of the table, which the dispatcher reads in each round.
    unsettled: AtomicUsize,
    /// How many of the unsettled messages are about to be released.
    releasing: AtomicUsize,
    waiting_for_permits: AtomicUsize,
    /// Whether the end of one message can make another ready: the queue has had a message with an
    /// ordering key, or has limits for each fairness key.
    has_waiting_successors: AtomicBool,
    worker: Arc<Notify>,
}

impl Shared {
    /// Queues a message's verdict, unless it has one. `None` only stops the renewals.
    fn conclude(&self, key: u64, verdict: Option<Verdict>, is_urgent: bool) {
        let mut table = self.table.lock();
        if table.leases.get_mut(&key).and_then(|tracked| tracked.lost.take()).is_none() {
            return;
        }
        let Some(verdict) = verdict else {
            table.leases.remove(&key);
            self.unsettled.fetch_sub(1, Ordering::AcqRel);
            if self.queue.settings.key_limits.are_set() {
                self.queue.notify_workers();
            }
            return self.worker.notify_one();
        };
        if matches!(verdict, Verdict::Release) {
            self.releasing.fetch_add(1, Ordering::AcqRel);
        }
        table.verdicts.push((key, verdict));
        if (is_urgent && !std::mem::replace(&mut table.is_urgent, true))
            || table.verdicts.len() == 1
        {
            self.has_verdicts.notify_one();
        }
    }

    /// Releases the messages that have no verdict, even if their handlers are still running.
    fn release_all(&self) {
        let running = |(key, tracked): (&u64, &Tracked)| Some((*key, tracked.lost.clone()?));
        let mut all: Vec<_> = self.table.lock().leases.iter().filter_map(running).collect();
        all.sort_unstable_by_key(|(key, _)| *key);
        for (key, lost) in all {
            self.conclude(key, Some(Verdict::Release), true);
            lost.cancel();
        }
    }

    /// The background task. It runs until `is_dropped` is cancelled.
    async fn run(&self, timer: RenewalTimer, shutdown: &Shutdown, is_dropped: &CancellationToken) {
        let queue = &self.queue;
        // If the stream panics, the worker still polls.
        let arrivals = async {
            queue.backend.arrivals().map(|()| queue.notify_workers()).collect::<()>().await
        };
        // The worker does this too, unless a handler blocks its thread.
        let release_when_timed_out = async {
            shutdown.timed_out().await;
            self.release_all();
        };
        let rest = async {
            tokio::join!(AssertUnwindSafe(arrivals).catch_unwind(), release_when_timed_out).1
        };
        tokio::join!(
            self.send_verdicts(is_dropped),
            self.keep_leases(timer, is_dropped),
            is_dropped.run_until_cancelled(rest),
        );
    }
}

/// A handle to the task that renews and settles the leases on one transport.
#[derive(Clone)]
pub(crate) struct LeaseManager {
    shared: Arc<Shared>,
    /// Ends the task once the manager and all its messages have been dropped.
    _running: Arc<DropGuard>,
}

impl LeaseManager {
    /// Spawns the background task, which also forwards the back end's notifications of new
    /// messages. `worker` is woken whenever messages have been settled.
    pub(crate) fn start(
        queue: &Arc<Queue>,
        worker: &Arc<Notify>,
        shutdown: &Arc<Shutdown>,
        keepalive: Option<Duration>,
    ) -> Result<Self, TransportError> {
        let shared = Arc::new(Shared {
            queue: Arc::clone(queue),
            outage: OutageTracker::new(Arc::clone(&queue.name)),
            table: Mutex::default(),
            has_verdicts: Notify::new(),
            settlement: Settlement::default(),
            renewing: Stopwatch::default(),
            unsettled: AtomicUsize::new(0),
            releasing: AtomicUsize::new(0),
            waiting_for_permits: AtomicUsize::new(0),
            has_waiting_successors: AtomicBool::new(queue.settings.key_limits.are_set()),
            worker: Arc::clone(worker),
        });
        let mut timer = RenewalTimer::new(queue.settings.lease);
        if let Some(interval) = keepalive {
            timer = timer.at_least_every(interval);
        }
        let is_dropped = CancellationToken::new();
        let guard = Arc::new(is_dropped.clone().drop_guard());
        let (own, shutdown) = (Arc::clone(&shared), Arc::clone(shutdown));
        queue.runtime()?.spawn(async move { own.run(timer, &shutdown, &is_dropped).await });
        Ok(Self { shared, _running: guard })
    }

    /// Tells the handlers of all messages that have no verdict that their leases are lost.
    pub(crate) fn announce_loss(&self) {
        let table = self.shared.table.lock();
        table.leases.values().flat_map(|tracked| &tracked.lost).for_each(CancellationToken::cancel);
    }

    /// Releases all messages that have no verdict, even if their handlers are still running.
    pub(crate) fn release_all(&self) {
        self.shared.release_all();
    }

    pub(crate) fn stalls(&self) -> impl Iterator<Item = Stall> {
        let Shared { queue, outage, settlement, renewing, .. } = &*self.shared;
        let calls = [
            ("renew the leases on", renewing.running_since()),
            ("settle messages of", settlement.running_since()),
        ];
        let hung = calls.into_iter().filter_map(|(call, since)| {
            let what = format!("a call to {call} transport `{}` has not returned", queue.name);
            Some(Stall::hung(what, "the transport has to time out its calls", since?))
        });
        let failing =
            [Operation::Renew, Operation::Settle, Operation::SharedState, Operation::Jobs];
        hung.chain(failing.into_iter().filter_map(|operation| outage.stall(operation)))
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

    /// How many messages wait for a handler's concurrency limit, or for the database.
    pub(crate) fn waiting_for_permits(&self) -> usize {
        self.shared.waiting_for_permits.load(Ordering::Acquire)
    }

    /// Starts renewing the leases of newly claimed messages.
    pub(crate) fn hold(&self, deliveries: Vec<Delivery>) -> Vec<LeasedMessage> {
        if deliveries.iter().any(|delivery| delivery.packet.ordering_key().is_some()) {
            self.shared.has_waiting_successors.store(true, Ordering::Relaxed);
        }
        self.shared.unsettled.fetch_add(deliveries.len(), Ordering::AcqRel);
        let extended_at = Instant::now();
        let mut table = self.shared.table.lock();
        let hold = |Delivery { packet, lease, crashes }| {
            let (key, lost) = (table.next_key, CancellationToken::new());
            table.next_key += 1;
            let tracked =
                Tracked { lease: Lease::clone(&lease), extended_at, lost: Some(lost.clone()) };
            table.leases.insert(key, tracked);
            let (lease_manager, verdict) = (self.clone(), Some(Verdict::Release));
            LeasedMessage {
                job_record: None,
                packet,
                crashes,
                lease,
                lost,
                key,
                lease_manager,
                verdict,
                is_urgent: true,
            }
        };
        deliveries.into_iter().map(hold).collect()
    }
}

/// A message whose lease is being renewed. Dropping it releases the message to its queue, with no
/// attempt counted.
pub(crate) struct LeasedMessage {
    pub(crate) packet: Packet,
    /// How many earlier deliveries ended without a verdict, as when their worker died.
    pub(crate) crashes: u32,
    pub(crate) lease: Lease,
    /// Cancelled when the lease is lost, or could not be renewed in time.
    pub(crate) lost: CancellationToken,
    pub(crate) job_record: Option<ReadAhead>,
    key: u64,
    lease_manager: LeaseManager,
    verdict: Option<Verdict>,
    is_urgent: bool,
}

impl LeasedMessage {
    pub(crate) fn queue(&self) -> &Arc<Queue> {
        self.lease_manager.queue()
    }

    pub(crate) fn outage(&self) -> &OutageTracker {
        self.lease_manager.outage()
    }

    /// Counts the message as waiting for a concurrency limit or the database, until the guard is dropped.
    pub(crate) fn wait_for_permit(&self) -> PermitWait<'_> {
        self.lease_manager.shared.waiting_for_permits.fetch_add(1, Ordering::AcqRel);
        PermitWait(&self.lease_manager.shared)
    }

    /// Queues the verdict. The background task sends it, and retries until the back end takes it.
    pub(crate) fn settle(mut self, verdict: Verdict) {
        self.verdict = Some(verdict);
    }

    /// Acknowledges a message that nothing waits for, and whose repeat has no effect. The verdict may wait a little for others.
    pub(crate) fn acknowledge_lazily(mut self) {
        (self.verdict, self.is_urgent) = (Some(Verdict::Done), false);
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
        self.lease_manager.shared.conclude(self.key, self.verdict.take(), self.is_urgent);
    }
}
