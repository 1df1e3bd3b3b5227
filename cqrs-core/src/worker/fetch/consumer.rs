//! A worker's dealings with one transport: when to ask it, for how much, and what it gave.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::leases::{LeaseManager, LeasedMessage};
use super::outage::Operation;
use super::rate_limit::{self, FetchResponse};
use crate::message::BusError;
use crate::transport::{Claim, Queue, SharedState, TransportError, units};
use crate::worker::options::Tuning;

const DEFAULT_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// A worker claims ahead what it finished in this much time, so slow handlers hoard nothing.
const WINDOW: Duration = Duration::from_millis(100);
const MAX_PREFETCH: usize = 1024;
const MAX_PREFETCH_BYTES: usize = 16 << 20;

/// A message that has waited this long for a slot goes back, for another worker to take.
const MAX_BUFFER_TIME: Duration = Duration::from_secs(1);

/// A transport with this many messages that wait for caps starts no more, so other workers get those.
const MAX_WAITING_FOR_PERMITS: usize = 32;

/// For this long after it was found empty, a transport lets those of lower priority go first.
const PRIORITY_RECHECK_INTERVAL: Duration = Duration::from_millis(5);

pub(crate) type FetchResult = Result<FetchResponse, TransportError>;

pub(crate) struct QueueConsumer {
    pub(crate) lease_manager: LeaseManager,
    prefetched: VecDeque<(Instant, LeasedMessage)>,
    prefetched_bytes: usize,
    /// The claim that is on its way, and the queue's count of arrivals when it left.
    pending_fetch: Option<(Claim, u64)>,
    /// That count for the last claim that came back.
    arrivals: u64,
    /// When a claim last came back with less than it asked for.
    drained_at: Option<Instant>,
    paused_until: Option<Instant>,
    /// Whether the pause is for the rate limit, and not for an outage.
    is_rate_limited: bool,
    /// Whether too many of its messages waited for caps at the last [`refresh`](Self::refresh).
    is_blocked: bool,
    /// Whether messages went back after the claim that is on its way had left.
    discards_pending_fetch: bool,
    poll_interval: Duration,
    has_answered: bool,
    throughput: Throughput,
}

impl QueueConsumer {
    pub(crate) fn new(
        queue: &Arc<Queue>,
        worker: &Arc<Notify>,
        tuning: &Tuning,
    ) -> Result<Self, BusError> {
        queue.listen(worker);
        Ok(Self {
            lease_manager: LeaseManager::start(queue, worker, tuning.keepalive)
                .map_err(|error| queue.failed("cannot be read", error))?,
            prefetched: VecDeque::new(),
            prefetched_bytes: 0,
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
            throughput: Throughput { since: Instant::now(), current: 0, previous: 0 },
        })
    }

    pub(crate) fn queue(&self) -> &Arc<Queue> {
        self.lease_manager.queue()
    }

    /// The messages that could start now.
    pub(crate) fn startable(&self) -> usize {
        if self.is_blocked { 0 } else { self.prefetched.len() }
    }

    /// The messages that are claimed or asked for, and have not started.
    pub(crate) fn expected(&self) -> usize {
        self.startable() + self.pending_fetch.map_or(0, |(claim, _)| claim.messages)
    }

    /// Whether it had nothing less than `age` ago, and this process has sent it nothing since.
    pub(crate) fn was_drained(&self, age: Duration, now: Instant) -> bool {
        self.drained_at.is_some_and(|at| now < at + age) && self.arrivals == self.queue().arrivals()
    }

    pub(crate) fn is_drained(&self, now: Instant) -> bool {
        self.was_drained(self.poll_interval, now)
    }

    /// Whether it has nothing to give for now, as far as this worker knows.
    pub(crate) fn is_idle(&self, now: Instant) -> bool {
        self.prefetched.is_empty()
            && (self.is_rate_limited || self.was_drained(units::MAX_DURATION, now))
    }

    /// Whether transports of lower priority may take a slot that has been free since `since`.
    pub(crate) fn yields_priority(&self, since: Instant) -> bool {
        self.is_blocked
            || (self.prefetched.is_empty()
                && (self.paused_until.is_some()
                    || self.was_drained(PRIORITY_RECHECK_INTERVAL, since)))
    }

    pub(crate) fn is_paused(&self, now: Instant) -> bool {
        self.paused_until.is_some_and(|until| now < until)
    }

    /// An outage says nothing once the lane is no longer asked, as behind a busy one of higher priority.
    pub(crate) fn is_unreachable(&self, now: Instant) -> bool {
        let is_tried = self.pending_fetch.is_some()
            || self.paused_until.is_some_and(|until| now < until + MAX_BUFFER_TIME);
        self.lease_manager.outage().affects(Operation::RenewOrSettle)
            || (is_tried && self.lease_manager.outage().affects(Operation::Fetch))
    }

    pub(crate) fn can_fetch(&self, now: Instant) -> bool {
        self.pending_fetch.is_none()
            && !self.is_blocked
            && !self.is_paused(now)
            && !self.lease_manager.is_releasing()
            && self.prefetched_bytes < MAX_PREFETCH_BYTES
    }

    /// How many messages it is worth holding beyond those that can start at once.
    pub(crate) fn prefetch_count(&mut self, now: Instant) -> usize {
        // What counts against a rate limit has to start at once.
        if self.queue().settings.rate_limit.is_some() {
            0
        } else {
            self.throughput.recent(now).min(MAX_PREFETCH)
        }
    }

    /// Whether the back end takes verdicts more slowly than the handlers give them.
    pub(crate) fn has_settle_backlog(&self, running: usize) -> bool {
        self.lease_manager.unsettled() > running + 4 * MAX_PREFETCH
    }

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
        self.pending_fetch = Some((claim, self.queue().arrivals()));
        rate_limit::claim(
            self.lease_manager.clone(),
            self.queue().settings.rate_limit.and(shared_state).cloned(),
            claim,
            is_isolated,
        )
    }

    /// Takes the answer to [`start_fetch`](Self::start_fetch). Fails if the transport has never answered.
    pub(crate) fn finish_fetch(&mut self, fetched: FetchResult) -> Result<FetchResponse, BusError> {
        let (claim, arrivals) = self.pending_fetch.take().unzip();
        self.arrivals = arrivals.unwrap_or_default();
        let discards_pending_fetch = std::mem::take(&mut self.discards_pending_fetch);
        match fetched {
            Ok(FetchResponse { batch, pause }) => {
                self.lease_manager.outage().record_success(Operation::Fetch);
                (self.has_answered, self.is_rate_limited) = (true, pause.is_some());
                self.paused_until = pause.map(|(pause, _)| Instant::now() + pause);
                let bytes: usize = batch.iter().map(|message| message.packet.body.len()).sum();
                let is_short =
                    claim.is_some_and(|claim| batch.len() < claim.messages && bytes < claim.bytes);
                self.drained_at = (is_short && pause.is_none()).then(Instant::now);
                Ok(FetchResponse {
                    batch: if discards_pending_fetch { Vec::new() } else { batch },
                    pause,
                })
            }
            Err(error) if self.has_answered => {
                self.record_failure(&error);
                Ok(FetchResponse { batch: Vec::new(), pause: None })
            }
            Err(error) => Err(self.queue().failed("cannot be read", error)),
        }
    }

    pub(crate) fn record_failure(&mut self, error: &TransportError) {
        (self.drained_at, self.is_rate_limited) = (None, false);
        self.paused_until = Some(
            Instant::now() + self.lease_manager.outage().record_failure(Operation::Fetch, error),
        );
    }

    pub(crate) fn buffer(&mut self, batch: Vec<LeasedMessage>) {
        let now = Instant::now();
        self.prefetched_bytes += batch.iter().map(|message| message.packet.size()).sum::<usize>();
        self.prefetched.extend(batch.into_iter().map(|message| (now, message)));
    }

    pub(crate) fn take(&mut self) -> Option<LeasedMessage> {
        let (_, message) = self.prefetched.pop_front()?;
        self.prefetched_bytes -= message.packet.size();
        Some(message)
    }

    pub(crate) fn release_all(&mut self) {
        self.discards_pending_fetch |= self.pending_fetch.is_some() && !self.prefetched.is_empty();
        while self.take().is_some() {}
    }

    /// Begins a round of the dispatcher. Stale messages all go at once, so that the queue keeps its order.
    pub(crate) fn refresh(&mut self, now: Instant) {
        // What counts against a rate limit must not pile up, and then start all at once.
        let most =
            if self.queue().settings.rate_limit.is_some() { 1 } else { MAX_WAITING_FOR_PERMITS };
        self.is_blocked = self.lease_manager.waiting_for_permits() >= most;
        if self.stale_at().is_some_and(|at| now >= at) {
            self.release_all();
        }
    }

    /// Never so late that the lease could have run out unnoticed.
    fn stale_at(&self) -> Option<Instant> {
        Some(self.prefetched.front()?.0 + MAX_BUFFER_TIME.min(self.queue().settings.lease / 2))
    }

    pub(crate) fn record_finished(&mut self) {
        self.throughput.current += 1;
    }

    /// The next moment after `now` at which time alone changes something.
    pub(crate) fn next_deadline(&self, now: Instant) -> Option<Instant> {
        // While it is throttled, other workers may empty the transport.
        let poll_at = self
            .drained_at
            .or(self.is_rate_limited.then_some(now))
            .map(|at| at + self.poll_interval);
        [poll_at, self.paused_until, self.stale_at()]
            .into_iter()
            .flatten()
            .filter(|at| *at > now)
            .min()
    }
}

/// How many messages were finished in this window and in the one before.
struct Throughput {
    since: Instant,
    current: usize,
    previous: usize,
}

impl Throughput {
    fn recent(&mut self, now: Instant) -> usize {
        let age = now - self.since;
        if age >= WINDOW {
            // What trickled in over a long time says little about the next moment.
            let previous = (self.current as f64 * WINDOW.div_duration_f64(age)) as usize;
            *self = Self { since: now, current: 0, previous };
        }
        self.current.max(self.previous)
    }
}
