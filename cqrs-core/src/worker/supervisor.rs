//! The worker's loop: it claims messages, starts them in order of priority, and stops.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::sync::Notify;
use tokio::task::{JoinError, JoinSet};
use tokio::time::{Instant, sleep_until, timeout_at};
use tokio_util::sync::CancellationToken;

use super::attempt::{self, Post};
use super::keeper::Held;
use super::lane::{Fetched, Lane};
use super::options::Limits;
use super::outage::Use;
use super::report::{Fate, Tally};
use super::{StopReason, WorkerReport};
use crate::bus::AppRef;
use crate::message::{BusError, ErrorKind};
use crate::transport::{Queue, units};

/// How long a stopping worker waits for a back end that is away to take its verdicts.
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Supervisor {
    post: Arc<Post>,
    limits: Limits,
    deadline: Option<Instant>,
    /// In order of priority.
    lanes: Vec<Lane>,
    wake: Arc<Notify>,
    claims: FuturesUnordered<BoxFuture<'static, (usize, Fetched)>>,
    running: JoinSet<(usize, Fate)>,
    /// The lane that has messages which must run alone. Nothing else is claimed meanwhile.
    solo: Option<usize>,
    /// Since when a message has waited for a free slot because a higher transport must be asked first.
    held_up_since: Option<Instant>,
    started: u64,
    tally: Tally,
}

impl Supervisor {
    pub(super) fn new(
        app: AppRef,
        queues: Vec<Arc<Queue>>,
        limits: Limits,
    ) -> Result<Self, BusError> {
        let wake: Arc<Notify> = Arc::default();
        Ok(Self {
            post: Arc::new(Post { app, shutdown: CancellationToken::new() }),
            limits,
            deadline: limits.time.map(|time| Instant::now() + time.min(units::LONGEST)),
            lanes: queues.iter().map(|queue| Lane::new(queue, &wake)).collect::<Result<_, _>>()?,
            wake,
            claims: FuturesUnordered::new(),
            running: JoinSet::new(),
            solo: None,
            held_up_since: None,
            started: 0,
            tally: Tally::default(),
        })
    }

    pub(super) async fn run(mut self) -> Result<WorkerReport, BusError> {
        let stopped: Result<StopReason, BusError> = self.work().await;
        let settled: Result<(), BusError> = self.wind_down().await;
        let reason: StopReason = stopped?;
        settled.map(|()| WorkerReport { tally: self.tally, reason })
    }

    async fn work(&mut self) -> Result<StopReason, BusError> {
        loop {
            let now: Instant = Instant::now();
            if self.deadline.is_some_and(|deadline| now >= deadline) {
                return Ok(StopReason::TimeLimit);
            }
            self.start(now);
            if self.allowance() == 0 && self.running.is_empty() {
                return Ok(StopReason::Limit);
            }
            if self.limits.until_empty && self.is_empty(now).await {
                return Ok(StopReason::Empty);
            }
            self.claim(now);

            let next: Option<Instant> = self
                .lanes
                .iter()
                .filter_map(|lane| lane.next_change(now))
                .chain(self.deadline)
                .min();
            tokio::select! {
                biased;
                Some((lane, fetched)) = self.claims.next() => self.receive(lane, fetched)?,
                Some(ended) = self.running.join_next() => self.count(ended),
                () = self.wake.notified() => {}
                () = sleep_until(next.unwrap_or(now)), if next.is_some() => {}
            }
            while let Some(ended) = self.running.try_join_next() {
                self.count(ended);
            }
        }
    }

    /// How many more messages the limit allows.
    fn allowance(&self) -> usize {
        self.limits
            .messages
            .map_or(usize::MAX, |limit| usize::try_from(limit - self.started).unwrap_or(usize::MAX))
    }

    fn free_slots(&self) -> usize {
        self.limits.concurrency.saturating_sub(self.running.len()).min(self.allowance())
    }

    fn start(&mut self, now: Instant) {
        self.lanes.iter_mut().for_each(|lane| lane.release_stale(now));
        let since: Instant = self.held_up_since.take().unwrap_or(now);
        for at in 0..self.lanes.len() {
            while self.free_slots() > 0
                && let Some(held) = self.lanes[at].take()
            {
                self.spawn(at, held);
            }
            if !self.lanes[at].gives_way(since) {
                break;
            }
        }
        if self.free_slots() > 0 && self.lanes.iter().any(|lane| lane.waiting() > 0) {
            self.held_up_since = Some(since);
        }
    }

    fn spawn(&mut self, lane: usize, held: Held) {
        let post: Arc<Post> = Arc::clone(&self.post);
        self.started += 1;
        self.running.spawn(async move { (lane, attempt::run(&post, held).await) });
    }

    fn count(&mut self, ended: Result<(usize, Fate), JoinError>) {
        // An attempt catches its handler's panics, so an error means that the runtime is ending.
        if let Ok((lane, fate)) = ended {
            self.lanes[lane].finished_one();
            self.tally.count(fate);
        }
    }

    fn holds_nothing(&self) -> bool {
        self.running.is_empty()
            && self.lanes.iter().all(|lane| !lane.is_asking() && lane.keeper.held() == 0)
    }

    fn claim(&mut self, now: Instant) {
        if let Some(at) = self.solo {
            if self.holds_nothing() && self.lanes[at].may_ask(now) && self.allowance() > 0 {
                self.ask(at, 1);
            }
            return;
        }
        let (free, allowance) = (self.free_slots(), self.allowance());
        let mut unmet: usize = free;
        for at in 0..self.lanes.len() {
            let holds_up: bool =
                self.held_up_since.is_some_and(|since| !self.lanes[at].gives_way(since))
                    && self.lanes[at + 1..].iter().any(|lower| lower.waiting() > 0);
            let lane: &mut Lane = &mut self.lanes[at];
            let wanted: usize =
                unmet.saturating_add(lane.ahead(now)).min(allowance).max(usize::from(holds_up));
            let is_due: bool = holds_up || !lane.is_drained(now);
            if is_due
                && lane.waiting() <= wanted / 2
                && wanted > 0
                && lane.may_ask(now)
                && !lane.is_clogged(self.running.len())
            {
                let messages: usize = wanted - lane.waiting();
                self.ask(at, messages);
            }
            let lane: &Lane = &self.lanes[at];
            // A lower transport is asked only for the slots that this one is not expected to fill.
            if !lane.keeper.outage().affects(Use::Receive) {
                unmet = unmet.saturating_sub(lane.promised());
            }
        }
    }

    fn ask(&mut self, at: usize, messages: usize) {
        let answer: BoxFuture<'static, Fetched> = self.lanes[at].ask(messages);
        self.claims.push(Box::pin(async move { (at, answer.await) }));
    }

    fn receive(&mut self, at: usize, fetched: Fetched) -> Result<(), BusError> {
        let mut batch: Vec<Held> = self.lanes[at].answered(fetched)?;
        let has_suspect: bool = batch.iter().any(attempt::must_run_alone);
        let is_alone: bool = self.running.is_empty()
            && self.claims.is_empty()
            && self.lanes.iter().map(|lane| lane.keeper.held()).sum::<usize>() == 1;
        match self.solo {
            _ if has_suspect => {
                // Whatever a crash finds in the worker's hands is blamed too, so all else goes back.
                self.lanes.iter_mut().for_each(Lane::release_all);
                self.solo = Some(at);
                if is_alone
                    && self.allowance() > 0
                    && let Some(held) = batch.pop()
                {
                    self.spawn(at, held);
                }
            }
            Some(solo) if solo != at => {}
            _ => {
                self.solo = None;
                self.lanes[at].keep(batch);
            }
        }
        Ok(())
    }

    async fn is_empty(&mut self, now: Instant) -> bool {
        let all_drained: bool = self.lanes.iter().all(|lane| lane.was_drained(units::LONGEST, now));
        if !all_drained || !self.holds_nothing() {
            return false;
        }
        // A handler in another worker may move work to a transport that has just been looked at.
        for at in (0..self.lanes.len()).cycle().take((2 * self.lanes.len()).saturating_sub(1)) {
            let lane: &mut Lane = &mut self.lanes[at];
            match lane.queue().call(|backend| async move { backend.is_empty().await }).await {
                Ok(true) => continue,
                Ok(false) => {}
                Err(error) => lane.went_away(&error),
            }
            return false;
        }
        true
    }

    /// Gives back what has not started, and waits for the rest.
    async fn wind_down(&mut self) -> Result<(), BusError> {
        self.post.shutdown.cancel();
        self.lanes.iter_mut().for_each(Lane::release_all);
        while self.claims.next().await.is_some() {}
        while let Some(ended) = self.running.join_next().await {
            self.count(ended);
        }
        let give_up_at: Instant = Instant::now() + PATIENCE;
        while let Some(lane) = self.lanes.iter().find(|lane| lane.keeper.held() > 0) {
            if !lane.keeper.outage().affects(Use::Keep) {
                self.wake.notified().await;
            } else if timeout_at(give_up_at, self.wake.notified()).await.is_err() {
                let text: String = format!(
                    "transport `{}` is away, so {} messages were not settled; they are delivered again when their leases run out",
                    lane.queue().name,
                    lane.keeper.held()
                );
                return Err(BusError::new(ErrorKind::Transport, text));
            }
        }
        Ok(())
    }
}
