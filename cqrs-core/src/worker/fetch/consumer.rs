//! A worker's state for one transport: its buffer of prefetched messages, and when to fetch again.
//!
//! The dispatcher compares the consumers of all transports, and decides which one fetches.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::leases::{LeaseManager, LeasedMessage};
use super::outage::Operation;
use super::prefetch::{MAX_PREFETCH, MAX_PREFETCH_BYTES, Throughput};
use super::rate_limit::{self, FetchResponse};
use crate::message::BusError;
use crate::stall::Stall;
use crate::transaction::jobs::Jobs;
use crate::transport::{Claim, Queue, SharedState, TransportError, units};
use crate::worker::options::Tuning;
use crate::worker::shutdown::Shutdown;

const DEFAULT_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Fetching pauses while this many messages that are not running have yet to be settled.
const MAX_SETTLE_BACKLOG: usize = 4 * MAX_PREFETCH;

/// A prefetched message that has waited this long for a slot is released for other workers.
const MAX_BUFFER_TIME: Duration = Duration::from_secs(1);

/// Once this many of a transport's messages wait for a handler's concurrency limit or for the
/// database, no more of them start, so that other workers get the rest.
const MAX_WAITING_FOR_PERMITS: usize = 32;

/// For this long after a transport was found empty, those of lower priority may start messages.
const PRIORITY_RECHECK_INTERVAL: Duration = Duration::from_millis(5);

/// The longest that a message waits for the empty transports of higher priority to be checked again.
/// With many of them on a slow link, it would otherwise always be released before its turn.
pub(crate) const MAX_PRIORITY_WAIT: Duration = Duration::from_millis(500);

/// A transport whose fetch has had no answer for this long no longer holds back those of lower priority.
const OVERDUE_AFTER: Duration = Duration::from_secs(1);

/// How long a prefetched message may wait. That ends well before its lease could expire unnoticed.
fn buffer_time(queue: &Queue) -> Duration {
    MAX_BUFFER_TIME.min(queue.settings.lease / 2)
}

pub(crate) type FetchResult = Result<FetchResponse, TransportError>;

#[derive(Clone, Copy)]
struct PendingFetch {
    claim: Claim,
    /// The value of [`Queue::arrivals`] when it started.
    arrivals: u64,
    started: Instant,
    is_overdue: bool,
}

pub(crate) struct QueueConsumer {
    pub(crate) lease_manager: LeaseManager,
    /// The messages that are claimed and have not started, each with the time of its arrival.
    prefetched: VecDeque<(Instant, LeasedMessage)>,
    prefetched_bytes: usize,
    /// How many of the first of them [`read_ahead`](Self::read_ahead) has passed.
    examined: usize,
    pending_fetch: Option<PendingFetch>,
    /// The value of [`Queue::arrivals`] when the last completed fetch started.
    arrivals: u64,
    /// When a fetch last returned fewer messages than it asked for.
    drained_at: Option<Instant>,
    paused_until: Option<Instant>,
    /// Whether the pause is for the rate limit, and not for an outage.
    is_rate_limited: bool,
    /// Whether, at the last [`refresh`](Self::refresh), an operator had paused the transport or
    /// [`MAX_WAITING_FOR_PERMITS`] was reached.
    is_blocked: bool,
    /// Set if messages were released during the pending fetch. Its messages are then released too,
    /// since they would overtake the earlier ones.
    discards_pending_fetch: bool,
    poll_interval: Duration,
    /// Whether any fetch has succeeded.
    has_answered: bool,
    throughput: Throughput,
}

impl QueueConsumer {
    pub(crate) fn new(
        queue: &Arc<Queue>,
        worker: &Arc<Notify>,
        shutdown: &Arc<Shutdown>,
        tuning: &Tuning,
        concurrency: usize,
    ) -> Result<Self, BusError> {
        queue.listen(worker);
        Ok(Self {
            lease_manager: LeaseManager::start(queue, worker, shutdown, tuning.keepalive)
                .map_err(|error| queue.failed("cannot be read", error))?,
            prefetched: VecDeque::new(),
            prefetched_bytes: 0,
            examined: 0,
            pending_fetch: None,
            arrivals: 0,
            drained_at: None,
            paused_until: None,
            is_rate_limited: false,
            is_blocked: false,
            discards_pending_fetch: false,
            poll_interval: tuning
                .poll_interval
                .or(queue.settings.poll_interval)
                .unwrap_or(DEFAULT_POLL_INTERVAL),
            has_answered: false,
            throughput: Throughput::new(concurrency, buffer_time(queue)),
        })
    }

    pub(crate) fn queue(&self) -> &Arc<Queue> {
        self.lease_manager.queue()
    }

    /// How many buffered messages could start now.
    pub(crate) fn startable(&self) -> usize {
        if self.is_blocked { 0 } else { self.prefetched.len() }
    }

    /// How many messages could start now, or once the pending fetch has returned.
    ///
    /// A poll of an empty queue is expected to bring none. On a slow link one such poll is always
    /// pending, and transports of lower priority would never get to fetch.
    pub(crate) fn expected(&self) -> usize {
        let is_poll =
            |fetch: &PendingFetch| self.drained_at.is_some() && fetch.arrivals == self.arrivals;
        let pending = self.pending_fetch.filter(|fetch| !fetch.is_overdue && !is_poll(fetch));
        self.startable() + pending.map_or(0, |fetch| fetch.claim.messages)
    }

    pub(crate) fn is_fetching(&self) -> bool {
        self.pending_fetch.is_some()
    }

    /// Whether the pending fetch has had no answer for so long that the back end may be silent.
    pub(crate) fn is_overdue(&self) -> bool {
        self.pending_fetch.is_some_and(|fetch| fetch.is_overdue)
    }

    /// Whether a fetch will not start or end soon.
    pub(crate) fn is_unavailable(&self, now: Instant) -> bool {
        self.is_blocked || self.is_paused(now) || self.is_overdue()
    }

    /// Whether the queue was found empty less than `age` ago, and this process has sent nothing to
    /// it since.
    pub(crate) fn was_drained(&self, age: Duration, now: Instant) -> bool {
        self.drained_at.is_some_and(|at| now < at + age) && self.arrivals == self.queue().arrivals()
    }

    pub(crate) fn is_drained(&self, now: Instant) -> bool {
        self.was_drained(self.poll_interval, now)
    }

    /// Whether the transport has no message to offer right now, as far as this worker knows.
    pub(crate) fn is_idle(&self, now: Instant) -> bool {
        self.prefetched.is_empty()
            && (self.is_rate_limited
                || self.queue().is_paused()
                || self.was_drained(units::MAX_DURATION, now))
    }

    /// Whether transports of lower priority may take a slot that has been free since `since`.
    pub(crate) fn yields_priority(&self, since: Instant, now: Instant) -> bool {
        let has_waited = now >= since + MAX_PRIORITY_WAIT;
        let age = if has_waited { units::MAX_DURATION } else { PRIORITY_RECHECK_INTERVAL };
        self.is_blocked
            || (self.prefetched.is_empty()
                && (self.paused_until.is_some()
                    || self.is_overdue()
                    || self.was_drained(age, since)))
    }

    pub(crate) fn is_paused(&self, now: Instant) -> bool {
        self.paused_until.is_some_and(|until| now < until)
    }

    /// A failed fetch counts only while it is being retried, which a busy transport of higher
    /// priority can prevent.
    pub(crate) fn stalls(&self, now: Instant) -> impl Iterator<Item = Stall> {
        let is_tried = self.pending_fetch.is_some()
            || self.paused_until.is_some_and(|until| now < until + MAX_BUFFER_TIME);
        let away = self.lease_manager.outage().stall(Operation::Fetch).filter(|_| is_tried);
        let hung = self.pending_fetch.and_then(|fetch| {
            let what = format!("a fetch from transport `{}` has not returned", self.queue().name);
            let since = std::time::Instant::now().checked_sub(now - fetch.started)?;
            Some(Stall::hung(what, "the transport has to time out its calls", since))
        });
        away.into_iter().chain(hung).chain(self.lease_manager.stalls())
    }

    /// Whether a fetch may start now.
    pub(crate) fn can_fetch(&self, now: Instant) -> bool {
        self.pending_fetch.is_none()
            && !self.is_blocked
            && !self.is_paused(now)
            && !self.lease_manager.is_releasing()
            && self.prefetched_bytes < MAX_PREFETCH_BYTES
    }

    /// How many messages to claim beyond those that can start at once.
    pub(crate) fn prefetch_count(&mut self, now: Instant) -> usize {
        // A rate limit counts a message when it is fetched, so the message must start at once.
        if self.queue().settings.is_rate_limited() {
            0
        } else {
            self.throughput.prefetch_count(now)
        }
    }

    /// Whether the back end takes verdicts more slowly than the handlers produce them.
    pub(crate) fn has_settle_backlog(&self, running: usize) -> bool {
        self.lease_manager.unsettled() > running + MAX_SETTLE_BACKLOG
    }

    /// Returns a future that claims up to `messages`. Pass its result to
    /// [`finish_fetch`](Self::finish_fetch).
    pub(crate) fn start_fetch(
        &mut self,
        messages: usize,
        is_isolated: bool,
        shared_state: Option<&SharedState>,
    ) -> impl Future<Output = FetchResult> + use<> {
        let claim = Claim {
            messages,
            bytes: MAX_PREFETCH_BYTES - self.prefetched_bytes,
            lease: self.queue().settings.lease,
        };
        let (arrivals, started) = (self.queue().arrivals(), Instant::now());
        self.pending_fetch = Some(PendingFetch { claim, arrivals, started, is_overdue: false });
        rate_limit::claim(
            self.lease_manager.clone(),
            self.queue().settings.rate_limit.and(shared_state).cloned(),
            claim,
            is_isolated,
        )
    }

    /// Records the result of a fetch. An error pauses the consumer. It is returned only if the worker
    /// `is_starting`, and no fetch has succeeded yet.
    pub(crate) fn finish_fetch(
        &mut self,
        fetched: FetchResult,
        is_starting: bool,
    ) -> Result<FetchResponse, BusError> {
        let fetch = self.pending_fetch.take();
        self.arrivals = fetch.map_or(0, |fetch| fetch.arrivals);
        let discards_pending_fetch = std::mem::take(&mut self.discards_pending_fetch);
        match fetched {
            Ok(FetchResponse { batch, pause }) => {
                self.lease_manager.outage().record_success(Operation::Fetch);
                self.has_answered = true;
                self.is_rate_limited = pause.is_some();
                self.paused_until = pause.map(|pause| Instant::now() + pause.duration);
                let bytes: usize = batch.iter().map(|message| message.packet.body.len()).sum();
                let is_short = fetch.is_some_and(|PendingFetch { claim, .. }| {
                    batch.len() < claim.messages && bytes < claim.bytes
                });
                if let Some(fetch) = fetch.filter(|_| !batch.is_empty()) {
                    self.throughput.record_fetch(fetch.started.elapsed());
                }
                self.drained_at = (is_short && pause.is_none()).then(Instant::now);
                Ok(FetchResponse {
                    batch: if discards_pending_fetch { Vec::new() } else { batch },
                    pause,
                })
            }
            Err(error) if self.has_answered || !is_starting => {
                self.record_failure(&error);
                Ok(FetchResponse { batch: Vec::new(), pause: None })
            }
            Err(error) => Err(self.queue().failed("cannot be read", error)),
        }
    }

    /// Pauses fetching after an error from the back end.
    pub(crate) fn record_failure(&mut self, error: &TransportError) {
        self.drained_at = None;
        self.is_rate_limited = false;
        self.paused_until = Some(
            Instant::now() + self.lease_manager.outage().record_failure(Operation::Fetch, error),
        );
    }

    pub(crate) fn buffer(&mut self, batch: Vec<LeasedMessage>) {
        let now = Instant::now();
        self.prefetched_bytes += batch.iter().map(|message| message.packet.size()).sum::<usize>();
        self.prefetched.extend(batch.into_iter().map(|message| (now, message)));
    }

    /// Begins to read the records of the buffered jobs and workflows that will start soon.
    pub(crate) fn read_ahead(&mut self, jobs: &Jobs, now: Instant) {
        let is_for_workflow = self.queue().settings.workflow.is_some();
        // A lone wake-up would share no round trip, and its instance may be in the cache.
        if is_for_workflow && self.prefetched.len() < 2 {
            return;
        }
        let soon = self.throughput.starting_soon(now);
        if self.examined < soon / 2 {
            let end = soon.min(self.prefetched.len());
            for (_, message) in self.prefetched.range_mut(self.examined..end) {
                message.job_record = jobs.read_ahead(&message.packet, is_for_workflow);
            }
            self.examined = end;
        }
    }

    pub(crate) fn take(&mut self) -> Option<LeasedMessage> {
        let (_, message) = self.prefetched.pop_front()?;
        self.prefetched_bytes -= message.packet.size();
        self.examined = self.examined.saturating_sub(1);
        Some(message)
    }

    /// Returns all buffered messages to the queue.
    pub(crate) fn release_all(&mut self) {
        self.discards_pending_fetch |= self.pending_fetch.is_some() && !self.prefetched.is_empty();
        while self.take().is_some() {}
    }

    /// Updates the consumer at the start of a dispatcher round. If the oldest buffered message is
    /// stale, all are released together, so that the queue keeps its order.
    pub(crate) fn refresh(&mut self, now: Instant) {
        // Rate-limited messages must not pile up behind a concurrency limit, and then start all at
        // once.
        let most =
            if self.queue().settings.is_rate_limited() { 1 } else { MAX_WAITING_FOR_PERMITS };
        let is_paused = self.queue().is_paused();
        self.is_blocked = is_paused || self.lease_manager.waiting_for_permits() >= most;
        if let Some(fetch) = &mut self.pending_fetch {
            fetch.is_overdue = now >= fetch.started + OVERDUE_AFTER;
        }
        if is_paused || self.stale_at().is_some_and(|at| now >= at) {
            self.release_all();
        }
    }

    /// When the oldest buffered message is to be released.
    fn stale_at(&self) -> Option<Instant> {
        Some(self.prefetched.front()?.0 + buffer_time(self.queue()))
    }

    pub(crate) fn record_attempt(&mut self, slot_time: Duration) {
        self.throughput.record_attempt(slot_time);
    }

    /// The next time after `now` at which the consumer's state changes without any other event.
    pub(crate) fn next_deadline(&self, now: Instant) -> Option<Instant> {
        // Keep waking up while rate-limited, since other workers may empty the transport.
        let poll_at = self
            .drained_at
            .or(self.is_rate_limited.then_some(now))
            .map(|at| at + self.poll_interval);
        let overdue_at = self.pending_fetch.map(|fetch| fetch.started + OVERDUE_AFTER);
        [poll_at, self.paused_until, self.stale_at(), overdue_at]
            .into_iter()
            .flatten()
            .filter(|at| *at > now)
            .min()
    }
}
