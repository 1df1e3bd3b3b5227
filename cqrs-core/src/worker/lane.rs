//! A worker's dealings with one transport: when to ask it, for how much, and what it gave.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::keeper::{Held, Keeper};
use super::outage::Use;
use crate::message::BusError;
use crate::transport::{Claim, Queue, TransportError};

/// A worker claims ahead what it finished in this much time, so slow handlers hoard nothing.
const WINDOW: Duration = Duration::from_millis(100);
const MOST_AHEAD: usize = 1024;
const MOST_BYTES_AHEAD: usize = 16 << 20;

/// A message that has waited this long for a slot goes back, for another worker to take.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// For this long after it was found empty, a transport lets those of lower priority go first.
const FRESH: Duration = Duration::from_millis(5);

pub(super) type Fetched = Result<Vec<Held>, TransportError>;

pub(super) struct Lane {
    pub(super) keeper: Keeper,
    ready: VecDeque<(Instant, Held)>,
    ready_bytes: usize,
    /// The claim that is on its way, and the queue's count of arrivals when it left.
    asked: Option<(Claim, u64)>,
    /// That count for the last claim that came back.
    arrivals: u64,
    /// When a claim last came back with less than it asked for.
    drained_at: Option<Instant>,
    paused_until: Option<Instant>,
    has_answered: bool,
    pace: Pace,
}

impl Lane {
    pub(super) fn new(queue: &Arc<Queue>, worker: &Arc<Notify>) -> Result<Self, BusError> {
        queue.listen(worker);
        Ok(Self {
            keeper: Keeper::start(queue, worker)
                .map_err(|error| queue.failed("cannot be read", error))?,
            ready: VecDeque::new(),
            ready_bytes: 0,
            asked: None,
            arrivals: 0,
            drained_at: None,
            paused_until: None,
            has_answered: false,
            pace: Pace { since: Instant::now(), current: 0, previous: 0 },
        })
    }

    pub(super) fn queue(&self) -> &Arc<Queue> {
        self.keeper.queue()
    }

    pub(super) fn waiting(&self) -> usize {
        self.ready.len()
    }

    /// The messages that are claimed or asked for, and have not started.
    pub(super) fn promised(&self) -> usize {
        self.ready.len() + self.asked.map_or(0, |(claim, _)| claim.messages)
    }

    pub(super) fn is_asking(&self) -> bool {
        self.asked.is_some()
    }

    /// Whether it had nothing less than `age` ago, and this process has sent it nothing since.
    pub(super) fn was_drained(&self, age: Duration, now: Instant) -> bool {
        self.drained_at.is_some_and(|at| now < at + age) && self.arrivals == self.queue().arrivals()
    }

    pub(super) fn is_drained(&self, now: Instant) -> bool {
        self.was_drained(self.queue().settings.poll_interval, now)
    }

    /// Whether transports of lower priority may take a slot that has been free since `since`.
    pub(super) fn gives_way(&self, since: Instant) -> bool {
        self.ready.is_empty() && (self.paused_until.is_some() || self.was_drained(FRESH, since))
    }

    pub(super) fn may_ask(&self, now: Instant) -> bool {
        self.asked.is_none()
            && self.paused_until.is_none_or(|until| now >= until)
            && self.ready_bytes < MOST_BYTES_AHEAD
    }

    /// How many messages it is worth holding beyond those that can start at once.
    pub(super) fn ahead(&mut self, now: Instant) -> usize {
        self.pace.recent(now).min(MOST_AHEAD)
    }

    /// Whether the back end takes verdicts more slowly than the handlers give them.
    pub(super) fn is_clogged(&self, running: usize) -> bool {
        self.keeper.held() > running + 4 * MOST_AHEAD
    }

    pub(super) fn ask(&mut self, messages: usize) -> BoxFuture<'static, Fetched> {
        let keeper: Keeper = self.keeper.clone();
        let queue: Arc<Queue> = Arc::clone(self.queue());
        let claim: Claim = Claim {
            messages,
            bytes: MOST_BYTES_AHEAD - self.ready_bytes,
            lease: queue.settings.lease,
        };
        self.asked = Some((claim, queue.arrivals()));
        // The keeper takes over on the transport's runtime: ours may be blocked when the answer comes.
        Box::pin(async move {
            queue
                .call(|backend| async move { Ok(keeper.hold(backend.receive(claim).await?)) })
                .await
        })
    }

    /// Takes the answer to [`ask`](Self::ask). Fails if the transport has never answered.
    pub(super) fn answered(&mut self, fetched: Fetched) -> Result<Vec<Held>, BusError> {
        let (claim, arrivals) = self.asked.take().unzip();
        self.arrivals = arrivals.unwrap_or_default();
        match fetched {
            Ok(batch) => {
                self.keeper.outage().worked(Use::Receive);
                (self.has_answered, self.paused_until) = (true, None);
                let bytes: usize = batch.iter().map(|held| held.packet.body.len()).sum();
                let is_short: bool =
                    claim.is_some_and(|claim| batch.len() < claim.messages && bytes < claim.bytes);
                self.drained_at = is_short.then(Instant::now);
                Ok(batch)
            }
            Err(error) if self.has_answered => {
                self.went_away(&error);
                Ok(Vec::new())
            }
            Err(error) => Err(self.queue().failed("cannot be read", error)),
        }
    }

    pub(super) fn went_away(&mut self, error: &TransportError) {
        self.drained_at = None;
        self.paused_until = Some(Instant::now() + self.keeper.outage().failed(Use::Receive, error));
    }

    pub(super) fn keep(&mut self, batch: Vec<Held>) {
        let now: Instant = Instant::now();
        self.ready_bytes += batch.iter().map(|held| held.packet.size()).sum::<usize>();
        self.ready.extend(batch.into_iter().map(|held| (now, held)));
    }

    pub(super) fn take(&mut self) -> Option<Held> {
        let (_, held) = self.ready.pop_front()?;
        self.ready_bytes -= held.packet.size();
        Some(held)
    }

    pub(super) fn release_all(&mut self) {
        while self.take().is_some() {}
    }

    /// All go at once, so that the queue keeps its order.
    pub(super) fn release_stale(&mut self, now: Instant) {
        if self.stale_at().is_some_and(|at| now >= at) {
            self.release_all();
        }
    }

    /// Never so late that the lease could have run out unnoticed.
    fn stale_at(&self) -> Option<Instant> {
        Some(self.ready.front()?.0 + LONGEST_WAIT.min(self.queue().settings.lease / 2))
    }

    pub(super) fn finished_one(&mut self) {
        self.pace.current += 1;
    }

    /// The next moment after `now` at which time alone changes something.
    pub(super) fn next_change(&self, now: Instant) -> Option<Instant> {
        let poll_at: Option<Instant> =
            self.drained_at.map(|at| at + self.queue().settings.poll_interval);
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
        let age: Duration = now - self.since;
        if age >= WINDOW {
            // What trickled in over a long time says little about the next moment.
            let previous: usize = (self.current as f64 * WINDOW.div_duration_f64(age)) as usize;
            *self = Self { since: now, current: 0, previous };
        }
        self.current.max(self.previous)
    }
}
