//! The background task of a [`LeaseManager`](super::LeaseManager), which talks to the back end.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::{Request, Shared};
use crate::lease::{RenewalError, RenewalTimer};
use crate::transport::{Lease, Verdict};
use crate::worker::LOG;
use crate::worker::fetch::outage::Operation;

const MAX_REQUESTS_PER_ROUND: usize = 4096;

pub(super) struct LeaseTask {
    shared: Arc<Shared>,
    /// The leases of the messages that have no verdict yet, by their keys.
    leases: HashMap<u64, Lease>,
    /// The verdicts that the back end has yet to take. Their leases are renewed too.
    verdicts: Vec<(Lease, Verdict)>,
}

impl LeaseTask {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self { shared, leases: HashMap::new(), verdicts: Vec::new() }
    }

    /// Runs until the manager and all its messages have been dropped.
    pub(super) async fn run(
        mut self,
        mut inbox: mpsc::UnboundedReceiver<Request>,
        mut timer: RenewalTimer,
    ) {
        // In-memory leases never expire.
        let expires = self.shared.queue.backend.does_io();
        let mut settle_at = Instant::now();
        let mut requests = Vec::new();
        loop {
            let is_idle = self.leases.is_empty() && self.verdicts.is_empty();
            tokio::select! {
                count = inbox.recv_many(&mut requests, MAX_REQUESTS_PER_ROUND) => if count == 0 { break },
                () = timer.wait(), if expires && !is_idle => {}
                () = sleep_until(settle_at), if !self.verdicts.is_empty() => {}
            }
            if is_idle {
                timer.reset();
            }
            requests.drain(..).for_each(|request| self.apply(request));
            if !self.verdicts.is_empty() && Instant::now() >= settle_at {
                settle_at = Instant::now() + self.settle().await.err().unwrap_or_default();
            }
            if expires && timer.is_due() {
                timer.renew(self.renew()).await;
            }
        }
        // The worker is gone. If this last try fails, the messages return when their leases expire.
        if !self.verdicts.is_empty() {
            let _ = self.settle().await;
        }
    }

    fn apply(&mut self, request: Request) {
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

    /// Sends all pending verdicts. On failure, returns the delay before the next try.
    async fn settle(&mut self) -> Result<(), Duration> {
        let Shared { queue, outage, .. } = &*self.shared;
        let kept = match queue.backend.settle(&self.verdicts).await {
            Ok(kept) => kept,
            Err(error) => {
                // Verdicts that went through must not wait for one that the back end keeps refusing.
                let mut indexes = 0..;
                let went_through = |_: &mut (Lease, Verdict)| {
                    indexes.next().is_some_and(|index| error.for_message(index).is_none())
                };
                let settled: Vec<_> = self.verdicts.extract_if(.., went_through).collect();
                let pause = outage.record_failure(Operation::RenewOrSettle, &error);
                self.shared.record_settled(&settled);
                return Err(pause);
            }
        };
        outage.record_success(Operation::RenewOrSettle);
        // `kept` tells for each verdict whether its lease was still held. Losing the lease of a
        // released message does no harm.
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
        self.shared.record_settled(&self.verdicts);
        self.verdicts.clear();
        Ok(())
    }

    /// Renews all leases in one call.
    async fn renew(&mut self) -> Result<(), RenewalError> {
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
                .map_err(|error| outage.record_failure(Operation::RenewOrSettle, &error))
                .map_err(RenewalError::retry_in)?;
        }
        if self.verdicts.is_empty() {
            outage.record_success(Operation::RenewOrSettle);
        }
        Ok(())
    }
}
