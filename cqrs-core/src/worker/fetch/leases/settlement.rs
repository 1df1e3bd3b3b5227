//! Sends a transport's verdicts to its back end.
//!
//! All verdicts that arrive during one call go into the next. Those that the back end does not take
//! are tried again apart from the new ones, in ever smaller batches, so that one which it keeps
//! refusing holds up no other.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::Shared;
use crate::codec::{History, Packet};
use crate::stall::Stopwatch;
use crate::transport::{Lease, TransportError, TransportErrorKind, Verdict, io};
use crate::worker::LOG;
use crate::worker::fetch::outage::Operation;

/// Stands in for the errors in a message's history, if the back end refuses to store them.
const UNSTORABLE_ERROR: &str = "(the back end cannot store this error; see the worker's log)";

/// How long verdicts that are not urgent wait for others to share their call.
const MAX_LAZY_WAIT: Duration = Duration::from_millis(20);

/// A verdict, with its message's key in the table of leases.
type Pending = (u64, (Lease, Verdict));

#[derive(Default)]
pub(super) struct Settlement {
    /// The verdicts that have failed at least once, and wait for their next try.
    failed: Mutex<VecDeque<Pending>>,
    /// How many those are, with the ones that are being tried.
    failing: AtomicUsize,
    has_failed: Notify,
    first_try: Stopwatch,
    retry: Stopwatch,
}

impl Settlement {
    /// Since when the oldest call that is still running has run.
    pub(super) fn running_since(&self) -> Option<Instant> {
        [&self.first_try, &self.retry].into_iter().filter_map(Stopwatch::running_since).min()
    }
}

impl Shared {
    /// Runs until the worker is gone. If the last try after that fails, the messages return when their
    /// leases expire.
    pub(super) async fn send_verdicts(&self, is_dropped: &CancellationToken) {
        tokio::join!(self.send_new(is_dropped), self.retry_failed(is_dropped));
        let failed = Vec::from(std::mem::take(&mut *self.settlement.failed.lock()));
        if !failed.is_empty() {
            let _ = self.send(failed).await;
        }
    }

    async fn send_new(&self, is_dropped: &CancellationToken) {
        let settlement = &self.settlement;
        loop {
            if self.has_only_lazy_verdicts() {
                is_dropped.run_until_cancelled(timeout(MAX_LAZY_WAIT, self.until_urgent())).await;
            }
            let is_last = is_dropped.is_cancelled();
            let new = self.take_verdicts();
            if new.is_empty() && is_last {
                return;
            } else if new.is_empty() {
                is_dropped.run_until_cancelled(self.has_verdicts.notified()).await;
                continue;
            }
            let releases = new.iter().filter(|(_, (_, it))| matches!(it, Verdict::Release)).count();
            match settlement.first_try.time(self.send(new)).await {
                Ok(()) if settlement.failing.load(Ordering::Acquire) > 0 => {}
                Ok(()) => self.outage.record_success(Operation::Settle),
                Err((error, failed)) => {
                    self.outage.record_failure(Operation::Settle, &error);
                    settlement.failing.fetch_add(failed.len(), Ordering::AcqRel);
                    settlement.failed.lock().extend(failed);
                    settlement.has_failed.notify_one();
                }
            }
            self.releasing.fetch_sub(releases, Ordering::AcqRel);
            self.worker.notify_one();
        }
    }

    fn has_only_lazy_verdicts(&self) -> bool {
        let table = self.table.lock();
        !table.verdicts.is_empty() && !table.is_urgent
    }

    async fn until_urgent(&self) {
        while self.has_only_lazy_verdicts() {
            self.has_verdicts.notified().await;
        }
    }

    fn take_verdicts(&self) -> Vec<Pending> {
        let table = &mut *self.table.lock();
        table.is_urgent = false;
        let with_lease =
            |(key, verdict)| Some((key, (table.leases.get(&key)?.lease.clone(), verdict)));
        table.verdicts.drain(..).filter_map(with_lease).collect()
    }

    async fn retry_failed(&self, is_dropped: &CancellationToken) {
        let Settlement { failed, failing, has_failed, retry, .. } = &self.settlement;
        let mut batch_size = usize::MAX;
        let mut pause = Duration::ZERO;
        loop {
            let is_due = async {
                while failed.lock().is_empty() {
                    has_failed.notified().await;
                }
                tokio::time::sleep(pause).await;
            };
            if is_dropped.run_until_cancelled(is_due).await.is_none() {
                return;
            }
            let batch: Vec<Pending> = {
                let mut failed = failed.lock();
                let count = batch_size.min(failed.len());
                failed.drain(..count).collect()
            };
            let count = batch.len();
            let sent = retry.time(self.send(batch)).await;
            let settled = count - sent.as_ref().err().map_or(0, |(_, left)| left.len());
            if failing.fetch_sub(settled, Ordering::AcqRel) == settled {
                self.outage.record_success(Operation::Settle);
            }
            (batch_size, pause) = (usize::MAX, Duration::ZERO);
            if let Err((error, left)) = sent {
                pause = self.outage.record_failure(Operation::Settle, &error);
                if !error.is_for_each_message() {
                    batch_size = count.div_ceil(2);
                }
                if error.refuses_whole_batch() && count > 1 {
                    pause = Duration::ZERO;
                }
                failed.lock().extend(left);
            }
            self.worker.notify_one();
        }
    }

    /// Makes one call. Fails with the verdicts that the back end has not taken.
    async fn send(&self, all: Vec<Pending>) -> Result<(), (TransportError, Vec<Pending>)> {
        let (keys, batch): (Vec<u64>, Vec<(Lease, Verdict)>) = all.into_iter().unzip();
        let answer = io::catch_panic(|| self.queue.backend.settle(&batch)).await;
        let is_alone = batch.len() == 1;
        let all = keys.into_iter().zip(batch);
        let error = match answer {
            Ok(were_held) => {
                let settled: Vec<Pending> = all.collect();
                self.warn_of_lost_leases(&settled, &were_held);
                self.record_settled(&settled);
                return Ok(());
            }
            Err(error) => error,
        };
        let (mut settled, mut failed) = (Vec::new(), Vec::new());
        for (index, mut pending) in all.enumerate() {
            let Some(own) = error.for_message(index) else {
                settled.push(pending);
                continue;
            };
            if own.kind() == TransportErrorKind::Permanent
                && (is_alone || error.is_for_each_message())
            {
                remove_error_texts(&mut pending.1.1);
            }
            failed.push(pending);
        }
        self.record_settled(&settled);
        if failed.is_empty() { Ok(()) } else { Err((error, failed)) }
    }

    fn warn_of_lost_leases(&self, settled: &[Pending], were_held: &[bool]) {
        // Losing the lease of a released message does no harm.
        let mattered = |(was_held, (_, (_, verdict))): &(&bool, &Pending)| {
            !**was_held && !matches!(verdict, Verdict::Release)
        };
        let lost = were_held.iter().zip(settled).filter(mattered).count();
        if lost > 0 {
            tracing::warn!(
                target: LOG,
                transport = &*self.queue.name,
                count = lost,
                "leases ran out before their messages were settled, so these are delivered again; \
                 if the back end was not away, raise `redeliver_timeout`"
            );
        }
    }

    fn record_settled(&self, settled: &[Pending]) {
        let mut table = self.table.lock();
        for (key, _) in settled {
            table.leases.remove(key);
        }
        drop(table);
        let is_due = |(_, (_, verdict)): &Pending| {
            matches!(verdict, Verdict::Release | Verdict::Retry { delay: Duration::ZERO, .. })
        };
        if self.has_waiting_successors.load(Ordering::Relaxed) || settled.iter().any(is_due) {
            self.queue.notify_workers();
        }
        self.unsettled.fetch_sub(settled.len(), Ordering::AcqRel);
    }
}

/// The texts of a handler's errors are all that a verdict adds to a message which its back end has
/// stored before.
fn remove_error_texts(verdict: &mut Verdict) {
    let (Verdict::Retry { headers, .. } | Verdict::Fail { headers }) = verdict else { return };
    let packet = Packet::new(std::mem::take(headers), bytes::Bytes::new());
    let mut history = History::from_packet(&packet);
    for error in &mut history.errors {
        error.causes = vec![UNSTORABLE_ERROR.to_owned()];
    }
    *headers = history.headers(&packet);
}
