//! Keeps a worker's leases on one transport alive, and settles them in groups.
//!
//! It runs on the transport's own runtime, so it goes on while a handler blocks its thread.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep_until};

use super::outage::{Operation, OutageTracker};
use crate::codec::Packet;
use crate::transport::{Delivery, Lease, Queue, TransportError, Verdict};
use crate::worker::LOG;

const MAX_REQUESTS_PER_ROUND: usize = 4096;

enum Request {
    Track(Vec<(u64, Lease)>),
    /// No verdict if the handler's transaction has acknowledged the message.
    Settle(u64, Option<Verdict>),
}

/// What the keeper's task shares with the worker.
struct Shared {
    queue: Arc<Queue>,
    outage: OutageTracker,
    next_key: AtomicU64,
    unsettled: AtomicUsize,
    releasing: AtomicUsize,
    waiting_for_permits: AtomicUsize,
    /// Whether the queue has had a message with an ordering key, whose end lets the next one start.
    has_ordering_keys: AtomicBool,
    worker: Arc<Notify>,
}

impl Shared {
    /// Tells the worker that the back end has taken these.
    fn ended(&self, verdicts: &[(Lease, Verdict)]) {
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

#[derive(Clone)]
pub(crate) struct LeaseManager {
    shared: Arc<Shared>,
    requests: mpsc::UnboundedSender<Request>,
}

impl LeaseManager {
    /// `worker` is woken whenever leases have ended.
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
        let task =
            LeaseTask { shared: Arc::clone(&shared), leases: HashMap::new(), verdicts: Vec::new() };
        // Two renewals in a row can fail before a lease runs out.
        let period = keepalive.unwrap_or(Duration::MAX).min(queue.settings.lease / 3);
        let watched = Arc::clone(queue);
        queue.runtime()?.spawn(async move {
            let arrivals = watched.backend.arrivals().chain(futures_util::stream::pending());
            tokio::select! {
                () = task.run(inbox, period) => {}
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

    /// The messages that have been claimed, and whose verdict the back end has yet to take.
    pub(crate) fn unsettled(&self) -> usize {
        self.shared.unsettled.load(Ordering::Acquire)
    }

    /// Whether messages are on their way back. A claim could overtake them.
    pub(crate) fn is_releasing(&self) -> bool {
        self.shared.releasing.load(Ordering::Acquire) > 0
    }

    pub(crate) fn waiting_for_permits(&self) -> usize {
        self.shared.waiting_for_permits.load(Ordering::Acquire)
    }

    pub(crate) fn hold(&self, deliveries: Vec<Delivery>) -> Vec<LeasedMessage> {
        if deliveries.iter().any(|delivery| delivery.packet.ordering_key().is_some()) {
            self.shared.has_ordering_keys.store(true, Ordering::Relaxed);
        }
        let first = self.shared.next_key.fetch_add(deliveries.len() as u64, Ordering::Relaxed);
        self.shared.unsettled.fetch_add(deliveries.len(), Ordering::AcqRel);
        let (leases, message): (Vec<(u64, Lease)>, Vec<LeasedMessage>) = (first..)
            .zip(deliveries)
            .map(|(key, Delivery { packet, lease, crashes })| {
                (
                    (key, lease.clone()),
                    LeasedMessage {
                        packet,
                        crashes,
                        lease,
                        key,
                        lease_manager: self.clone(),
                        verdict: Some(Verdict::Release),
                    },
                )
            })
            .unzip();
        if !leases.is_empty() {
            let _ = self.requests.send(Request::Track(leases));
        }
        message
    }
}

/// A message under a lease that is being renewed. Dropping it gives the message back, untried.
pub(crate) struct LeasedMessage {
    pub(crate) packet: Packet,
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

    /// Counts the message as waiting for a cap until the result is dropped.
    pub(crate) fn wait_for_permit(&self) -> PermitWait<'_> {
        self.lease_manager.shared.waiting_for_permits.fetch_add(1, Ordering::AcqRel);
        PermitWait(&self.lease_manager.shared)
    }

    pub(crate) fn settle(mut self, verdict: Verdict) {
        self.verdict = Some(verdict);
    }

    /// The message has left its queue by another way.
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
        // Released, it would come straight back and panic again. A lease that runs out counts as a crash.
        self.verdict
            .take_if(|verdict| matches!(verdict, Verdict::Release) && std::thread::panicking());
        if matches!(self.verdict, Some(Verdict::Release)) {
            self.lease_manager.shared.releasing.fetch_add(1, Ordering::AcqRel);
        }
        // If the keeper's runtime is gone, the lease runs out by itself.
        let _ = self.lease_manager.requests.send(Request::Settle(self.key, self.verdict.take()));
    }
}

struct LeaseTask {
    shared: Arc<Shared>,
    leases: HashMap<u64, Lease>,
    verdicts: Vec<(Lease, Verdict)>,
}

impl LeaseTask {
    async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Request>, period: Duration) {
        let expires = self.shared.queue.backend.does_io();
        let mut renew_at = Instant::now() + period;
        let mut settle_at = Instant::now();
        let mut requests = Vec::new();
        loop {
            let is_idle = self.leases.is_empty() && self.verdicts.is_empty();
            tokio::select! {
                count = inbox.recv_many(&mut requests, MAX_REQUESTS_PER_ROUND) => if count == 0 { break },
                () = sleep_until(renew_at), if expires && !is_idle => {}
                () = sleep_until(settle_at), if !self.verdicts.is_empty() => {}
            }
            if is_idle {
                renew_at = Instant::now() + period;
            }
            requests.drain(..).for_each(|request| self.note(request));
            if !self.verdicts.is_empty() && Instant::now() >= settle_at {
                settle_at = Instant::now() + self.settle().await.err().unwrap_or_default();
            }
            if expires && Instant::now() >= renew_at {
                let began = Instant::now();
                renew_at =
                    began + self.renew().await.err().map_or(period, |pause| pause.min(period / 2));
            }
        }
        // The worker is gone. What this last try leaves comes back when its lease runs out.
        if !self.verdicts.is_empty() {
            let _ = self.settle().await;
        }
    }

    fn note(&mut self, request: Request) {
        match request {
            Request::Track(leases) => self.leases.extend(leases),
            Request::Settle(key, Some(verdict)) => {
                self.verdicts.extend(self.leases.remove(&key).map(|lease| (lease, verdict)))
            }
            Request::Settle(key, None) => {
                self.leases.remove(&key);
                self.shared.unsettled.fetch_sub(1, Ordering::AcqRel);
                self.shared.worker.notify_one();
            }
        }
    }

    /// Fails with the pause before the next try.
    async fn settle(&mut self) -> Result<(), Duration> {
        let Shared { queue, outage, .. } = &*self.shared;
        let kept = match queue.backend.settle(&self.verdicts).await {
            Ok(kept) => kept,
            Err(error) => {
                // Those that went through must not wait for one that the back end keeps refusing.
                let mut places = 0..;
                let is_over = |_: &mut (Lease, Verdict)| {
                    places.next().is_some_and(|at| error.for_message(at).is_none())
                };
                let over: Vec<(Lease, Verdict)> = self.verdicts.extract_if(.., is_over).collect();
                let pause = outage.record_failure(Operation::RenewOrSettle, &error);
                self.shared.ended(&over);
                return Err(pause);
            }
        };
        outage.record_success(Operation::RenewOrSettle);
        let mattered = |(kept, (_, verdict)): &(&bool, &(Lease, Verdict))| {
            !**kept && !matches!(verdict, Verdict::Release)
        };
        let lost = kept.iter().zip(&self.verdicts).filter(mattered).count();
        if lost > 0 {
            tracing::warn!(
                target: LOG,
                transport = &*queue.name,
                count = lost,
                "leases ran out before their messages were settled, so these are delivered again; \
                 if the back end was not away, raise `redeliver_timeout`"
            );
        }
        self.shared.ended(&self.verdicts);
        self.verdicts.clear();
        Ok(())
    }

    async fn renew(&mut self) -> Result<(), Duration> {
        let Shared { queue, outage, .. } = &*self.shared;
        let leases: Vec<Lease> = self
            .leases
            .values()
            .chain(self.verdicts.iter().map(|(lease, _)| lease))
            .cloned()
            .collect();
        if !leases.is_empty() {
            queue
                .backend
                .renew(&leases, queue.settings.lease)
                .await
                .map_err(|error| outage.record_failure(Operation::RenewOrSettle, &error))?;
        }
        if self.verdicts.is_empty() {
            outage.record_success(Operation::RenewOrSettle);
        }
        Ok(())
    }
}
