//! A worker's dealings with one transport: when to ask it, for how much, and what it gave.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::leases::{Held, Keeper};
use super::outage::Use;
use super::rate_limit::{self, DeduplicationHeader};
use crate::message::BusError;
use crate::transport::{Claim, Queue, SharedState, TransportError, units};
use crate::worker::options::Tuning;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// A worker claims ahead what it finished in this much time, so slow handlers hoard nothing.
const WINDOW: Duration = Duration::from_millis(100);
const MOST_AHEAD: usize = 1024;
const MOST_BYTES_AHEAD: usize = 16 << 20;

/// A message that has waited this long for a slot goes back, for another worker to take.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// A transport with this many messages that wait for caps starts no more, so other workers get those.
const MOST_WAITING_FOR_CAPS: usize = 32;

/// For this long after it was found empty, a transport lets those of lower priority go first.
const FRESH: Duration = Duration::from_millis(5);

pub(crate) type Fetched = Result<DeduplicationHeader, TransportError>;

pub(crate) struct Lane {
    pub(crate) keeper: Keeper,
    ready: VecDeque<(Instant, Held)>,
    ready_bytes: usize,
    /// The claim that is on its way, and the queue's count of arrivals when it left.
    asked: Option<(Claim, u64)>,
    /// That count for the last claim that came back.
    arrivals: u64,
    /// When a claim last came back with less than it asked for.
    drained_at: Option<Instant>,
    paused_until: Option<Instant>,
    /// Whether the pause is for the rate limit, and not for an outage.
    is_throttled: bool,
    /// Whether too many of its messages waited for caps at the last [`review`](Self::review).
    is_blocked: bool,
    /// Whether messages went back after the claim that is on its way had left.
    is_overtaken: bool,
    poll_interval: Duration,
    has_answered: bool,
    pace: Pace,
}

impl Lane {
    pub(crate) fn new(
        queue: &Arc<Queue>,
        worker: &Arc<Notify>,
        tuning: &Tuning,
    ) -> Result<Self, BusError> {
        queue.listen(worker);
        Ok(Self {
            keeper: Keeper::start(queue, worker, tuning.keepalive)
                .map_err(|error| queue.failed("cannot be read", error))?,
            ready: VecDeque::new(),
            ready_bytes: 0,
            asked: None,
            arrivals: 0,
            drained_at: None,
            paused_until: None,
            is_throttled: false,
            is_blocked: false,
            is_overtaken: false,
            poll_interval: tuning
                .poll_interval
                .or(queue.settings.poll_interval)
                .unwrap_or(POLL_INTERVAL),
            has_answered: false,
            pace: Pace { since: Instant::now(), current: 0, previous: 0 },
        })
    }

    pub(crate) fn queue(&self) -> &Arc<Queue> {
        self.keeper.queue()
    }

    /// The messages that could start now.
    pub(crate) fn waiting(&self) -> usize {
        if self.is_blocked { 0 } else { self.ready.len() }
    }

    /// The messages that are claimed or asked for, and have not started.
    pub(crate) fn promised(&self) -> usize {
        self.waiting() + self.asked.map_or(0, |(claim, _)| claim.messages)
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
        self.ready.is_empty() && (self.is_throttled || self.was_drained(units::MAX_DURATION, now))
    }

    /// Whether transports of lower priority may take a slot that has been free since `since`.
    pub(crate) fn gives_way(&self, since: Instant) -> bool {
        self.is_blocked
            || (self.ready.is_empty()
                && (self.paused_until.is_some() || self.was_drained(FRESH, since)))
    }

    pub(crate) fn is_paused(&self, now: Instant) -> bool {
        self.paused_until.is_some_and(|until| now < until)
    }

    /// An outage says nothing once the lane is no longer asked, as behind a busy one of higher priority.
    pub(crate) fn is_away(&self, now: Instant) -> bool {
        let is_tried = self.asked.is_some()
            || self.paused_until.is_some_and(|until| now < until + LONGEST_WAIT);
        self.keeper.outage().affects(Use::Keep)
            || (is_tried && self.keeper.outage().affects(Use::Receive))
    }

    pub(crate) fn may_ask(&self, now: Instant) -> bool {
        self.asked.is_none()
            && !self.is_blocked
            && !self.is_paused(now)
            && !self.keeper.is_releasing()
            && self.ready_bytes < MOST_BYTES_AHEAD
    }

    /// How many messages it is worth holding beyond those that can start at once.
    pub(crate) fn ahead(&mut self, now: Instant) -> usize {
        // What counts against a rate limit has to start at once.
        if self.queue().settings.rate_limit.is_some() {
            0
        } else {
            self.pace.recent(now).min(MOST_AHEAD)
        }
    }

    /// Whether the back end takes verdicts more slowly than the handlers give them.
    pub(crate) fn is_clogged(&self, running: usize) -> bool {
        self.keeper.held() > running + 4 * MOST_AHEAD
    }

    pub(crate) fn ask(
        &mut self,
        messages: usize,
        is_solo: bool,
        board: Option<&SharedState>,
    ) -> impl Future<Output = Fetched> + use<> {
        let claim = Claim {
            messages,
            bytes: MOST_BYTES_AHEAD - self.ready_bytes,
            lease: self.queue().settings.lease,
        };
        self.asked = Some((claim, self.queue().arrivals()));
        rate_limit::claim(
            self.keeper.clone(),
            self.queue().settings.rate_limit.and(board).cloned(),
            claim,
            is_solo,
        )
    }

    /// Takes the answer to [`ask`](Self::ask). Fails if the transport has never answered.
    pub(crate) fn answered(&mut self, fetched: Fetched) -> Result<DeduplicationHeader, BusError> {
        let (claim, arrivals) = self.asked.take().unzip();
        self.arrivals = arrivals.unwrap_or_default();
        let is_overtaken = std::mem::take(&mut self.is_overtaken);
        match fetched {
            Ok(DeduplicationHeader { batch, pause }) => {
                self.keeper.outage().worked(Use::Receive);
                (self.has_answered, self.is_throttled) = (true, pause.is_some());
                self.paused_until = pause.map(|(pause, _)| Instant::now() + pause);
                let bytes: usize = batch.iter().map(|held| held.packet.body.len()).sum();
                let is_short =
                    claim.is_some_and(|claim| batch.len() < claim.messages && bytes < claim.bytes);
                self.drained_at = (is_short && pause.is_none()).then(Instant::now);
                Ok(DeduplicationHeader {
                    batch: if is_overtaken { Vec::new() } else { batch },
                    pause,
                })
            }
            Err(error) if self.has_answered => {
                self.went_away(&error);
                Ok(DeduplicationHeader { batch: Vec::new(), pause: None })
            }
            Err(error) => Err(self.queue().failed("cannot be read", error)),
        }
    }

    pub(crate) fn went_away(&mut self, error: &TransportError) {
        (self.drained_at, self.is_throttled) = (None, false);
        self.paused_until = Some(Instant::now() + self.keeper.outage().failed(Use::Receive, error));
    }

    pub(crate) fn keep(&mut self, batch: Vec<Held>) {
        let now = Instant::now();
        self.ready_bytes += batch.iter().map(|held| held.packet.size()).sum::<usize>();
        self.ready.extend(batch.into_iter().map(|held| (now, held)));
    }

    pub(crate) fn take(&mut self) -> Option<Held> {
        let (_, held) = self.ready.pop_front()?;
        self.ready_bytes -= held.packet.size();
        Some(held)
    }

    pub(crate) fn release_all(&mut self) {
        self.is_overtaken |= self.asked.is_some() && !self.ready.is_empty();
        while self.take().is_some() {}
    }

    /// Begins a round of the dispatcher. Stale messages all go at once, so that the queue keeps its order.
    pub(crate) fn review(&mut self, now: Instant) {
        // What counts against a rate limit must not pile up, and then start all at once.
        let most =
            if self.queue().settings.rate_limit.is_some() { 1 } else { MOST_WAITING_FOR_CAPS };
        self.is_blocked = self.keeper.waiting_for_caps() >= most;
        if self.stale_at().is_some_and(|at| now >= at) {
            self.release_all();
        }
    }

    /// Never so late that the lease could have run out unnoticed.
    fn stale_at(&self) -> Option<Instant> {
        Some(self.ready.front()?.0 + LONGEST_WAIT.min(self.queue().settings.lease / 2))
    }

    pub(crate) fn finished_one(&mut self) {
        self.pace.current += 1;
    }

    /// The next moment after `now` at which time alone changes something.
    pub(crate) fn next_change(&self, now: Instant) -> Option<Instant> {
        // While it is throttled, other workers may empty the transport.
        let poll_at =
            self.drained_at.or(self.is_throttled.then_some(now)).map(|at| at + self.poll_interval);
        [poll_at, self.paused_until, self.stale_at()]
            .into_iter()
            .flatten()
            .filter(|at| *at > now)
            .min()
    }
}

/// How many messages were finished in this window and in the one before.
struct Pace {
    since: Instant,
    current: usize,
    previous: usize,
}

impl Pace {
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
