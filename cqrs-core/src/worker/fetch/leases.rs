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

use super::outage::{Outage, Use};
use crate::codec::Packet;
use crate::transport::{Delivery, Lease, Queue, TransportError, Verdict};
use crate::worker::LOG;

const MOST_PER_ROUND: usize = 4096;

enum Order {
    Hold(Vec<(u64, Lease)>),
    /// No verdict if the handler's transaction has acknowledged the message.
    Settle(u64, Option<Verdict>),
}

/// What the keeper's task shares with the worker.
struct Shared {
    queue: Arc<Queue>,
    outage: Outage,
    last_ticket: AtomicU64,
    held: AtomicUsize,
    releasing: AtomicUsize,
    waiting_for_caps: AtomicUsize,
    /// Whether the queue has had a message with an ordering key, whose end lets the next one start.
    has_keys: AtomicBool,
    worker: Arc<Notify>,
}

impl Shared {
    /// Tells the worker that the back end has taken these.
    fn ended(&self, verdicts: &[(Lease, Verdict)]) {
        let is_due = |verdict: &Verdict| {
            matches!(verdict, Verdict::Release | Verdict::Retry { delay: Duration::ZERO, .. })
        };
        if self.has_keys.load(Ordering::Relaxed)
            || verdicts.iter().any(|(_, verdict)| is_due(verdict))
        {
            self.queue.notify_workers();
        }
        let released = verdicts.iter().filter(|(_, verdict)| matches!(verdict, Verdict::Release));
        self.releasing.fetch_sub(released.count(), Ordering::AcqRel);
        self.held.fetch_sub(verdicts.len(), Ordering::AcqRel);
        self.worker.notify_one();
    }
}

#[derive(Clone)]
pub(crate) struct Keeper {
    shared: Arc<Shared>,
    orders: mpsc::UnboundedSender<Order>,
}

impl Keeper {
    /// `worker` is woken whenever leases have ended.
    pub(crate) fn start(
        queue: &Arc<Queue>,
        worker: &Arc<Notify>,
        keepalive: Option<Duration>,
    ) -> Result<Self, TransportError> {
        let shared = Arc::new(Shared {
            queue: Arc::clone(queue),
            outage: Outage::new(Arc::clone(&queue.name)),
            last_ticket: AtomicU64::new(0),
            held: AtomicUsize::new(0),
            releasing: AtomicUsize::new(0),
            waiting_for_caps: AtomicUsize::new(0),
            has_keys: AtomicBool::new(false),
            worker: Arc::clone(worker),
        });
        let (orders, inbox) = mpsc::unbounded_channel();
        let task =
            Task { shared: Arc::clone(&shared), leases: HashMap::new(), verdicts: Vec::new() };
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
        Ok(Self { shared, orders })
    }

    pub(crate) fn queue(&self) -> &Arc<Queue> {
        &self.shared.queue
    }

    pub(crate) fn outage(&self) -> &Outage {
        &self.shared.outage
    }

    /// The messages that have been claimed, and whose verdict the back end has yet to take.
    pub(crate) fn held(&self) -> usize {
        self.shared.held.load(Ordering::Acquire)
    }

    /// Whether messages are on their way back. A claim could overtake them.
    pub(crate) fn is_releasing(&self) -> bool {
        self.shared.releasing.load(Ordering::Acquire) > 0
    }

    pub(crate) fn waiting_for_caps(&self) -> usize {
        self.shared.waiting_for_caps.load(Ordering::Acquire)
    }

    pub(crate) fn hold(&self, deliveries: Vec<Delivery>) -> Vec<Held> {
        if deliveries.iter().any(|delivery| delivery.packet.ordering_key().is_some()) {
            self.shared.has_keys.store(true, Ordering::Relaxed);
        }
        let first = self.shared.last_ticket.fetch_add(deliveries.len() as u64, Ordering::Relaxed);
        self.shared.held.fetch_add(deliveries.len(), Ordering::AcqRel);
        let (leases, held): (Vec<(u64, Lease)>, Vec<Held>) = (first..)
            .zip(deliveries)
            .map(|(ticket, Delivery { packet, lease, crashes })| {
                (
                    (ticket, lease.clone()),
                    Held {
                        packet,
                        crashes,
                        lease,
                        ticket,
                        keeper: self.clone(),
                        verdict: Some(Verdict::Release),
                    },
                )
            })
            .unzip();
        if !leases.is_empty() {
            let _ = self.orders.send(Order::Hold(leases));
        }
        held
    }
}

/// A message under a lease that is being renewed. Dropping it gives the message back, untried.
pub(crate) struct Held {
    pub(crate) packet: Packet,
    pub(crate) crashes: u32,
    pub(crate) lease: Lease,
    ticket: u64,
    keeper: Keeper,
    verdict: Option<Verdict>,
}

impl Held {
    pub(crate) fn queue(&self) -> &Arc<Queue> {
        self.keeper.queue()
    }

    pub(crate) fn outage(&self) -> &Outage {
        self.keeper.outage()
    }

    /// Counts the message as waiting for a cap until the result is dropped.
    pub(crate) fn wait_for_cap(&self) -> CapWait<'_> {
        self.keeper.shared.waiting_for_caps.fetch_add(1, Ordering::AcqRel);
        CapWait(&self.keeper.shared)
    }

    pub(crate) fn settle(mut self, verdict: Verdict) {
        self.verdict = Some(verdict);
    }

    /// The message has left its queue by another way.
    pub(crate) fn forget(mut self) {
        self.verdict = None;
    }
}

pub(crate) struct CapWait<'a>(&'a Shared);

impl Drop for CapWait<'_> {
    fn drop(&mut self) {
        self.0.waiting_for_caps.fetch_sub(1, Ordering::AcqRel);
        self.0.worker.notify_one();
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        // Released, it would come straight back and panic again. A lease that runs out counts as a crash.
        self.verdict
            .take_if(|verdict| matches!(verdict, Verdict::Release) && std::thread::panicking());
        if matches!(self.verdict, Some(Verdict::Release)) {
            self.keeper.shared.releasing.fetch_add(1, Ordering::AcqRel);
        }
        // If the keeper's runtime is gone, the lease runs out by itself.
        let _ = self.keeper.orders.send(Order::Settle(self.ticket, self.verdict.take()));
    }
}

struct Task {
    shared: Arc<Shared>,
    leases: HashMap<u64, Lease>,
    verdicts: Vec<(Lease, Verdict)>,
}

impl Task {
    async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Order>, period: Duration) {
        let expires = self.shared.queue.backend.does_io();
        let mut renew_at = Instant::now() + period;
        let mut settle_at = Instant::now();
        let mut orders = Vec::new();
        loop {
            let is_idle = self.leases.is_empty() && self.verdicts.is_empty();
            tokio::select! {
                count = inbox.recv_many(&mut orders, MOST_PER_ROUND) => if count == 0 { break },
                () = sleep_until(renew_at), if expires && !is_idle => {}
                () = sleep_until(settle_at), if !self.verdicts.is_empty() => {}
            }
            if is_idle {
                renew_at = Instant::now() + period;
            }
            orders.drain(..).for_each(|order| self.note(order));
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

    fn note(&mut self, order: Order) {
        match order {
            Order::Hold(leases) => self.leases.extend(leases),
            Order::Settle(ticket, Some(verdict)) => {
                self.verdicts.extend(self.leases.remove(&ticket).map(|lease| (lease, verdict)))
            }
            Order::Settle(ticket, None) => {
                self.leases.remove(&ticket);
                self.shared.held.fetch_sub(1, Ordering::AcqRel);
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
                let pause = outage.failed(Use::Keep, &error);
                self.shared.ended(&over);
                return Err(pause);
            }
        };
        outage.worked(Use::Keep);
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
                .map_err(|error| outage.failed(Use::Keep, &error))?;
        }
        if self.verdicts.is_empty() {
            outage.worked(Use::Keep);
        }
        Ok(())
    }
}
