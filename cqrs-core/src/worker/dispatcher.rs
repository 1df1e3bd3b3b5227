//! Claims a worker's messages, and starts them in order of priority.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::sync::Notify;
use tokio::task::{JoinError, JoinSet};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::events::WorkerRateLimited;
use super::execute::attempt::{self, Post};
use super::execute::slots::{Slot, Slots};
use super::fetch::consumer::{Fetched, Lane};
use super::fetch::leases::Held;
use super::fetch::outage::Use;
use super::fetch::rate_limit::DeduplicationHeader;
use super::report::{Fate, Tally};
use crate::message::{BusError, ErrorKind};

/// How long a stopping worker waits for a back end that is away to take its verdicts.
const PATIENCE: Duration = Duration::from_secs(5);

/// The slot comes back with the outcome, so no message starts before the limits have seen that.
type Ended = (usize, Fate, Slot);

pub(super) struct Dispatcher {
    post: Arc<Post>,
    /// In order of priority.
    lanes: Vec<Lane>,
    slots: Arc<Slots>,
    wake: Arc<Notify>,
    claims: FuturesUnordered<BoxFuture<'static, (usize, Fetched)>>,
    running: JoinSet<Ended>,
    /// The lane that has messages which must run alone. Nothing else is claimed meanwhile.
    solo: Option<usize>,
    /// Since when a message has had a free slot, and waited for a higher transport to be asked.
    held_up_since: Option<Instant>,
    /// How many more messages may start.
    allowance: Option<u64>,
    pub(super) tally: Tally,
}

impl Dispatcher {
    pub(super) fn new(
        post: Arc<Post>,
        lanes: Vec<Lane>,
        slots: Arc<Slots>,
        wake: Arc<Notify>,
        allowance: Option<u64>,
    ) -> Self {
        let (claims, running) = (FuturesUnordered::new(), JoinSet::new());
        Self {
            post,
            lanes,
            slots,
            wake,
            claims,
            running,
            solo: None,
            held_up_since: None,
            allowance,
            tally: Tally::default(),
        }
    }

    pub(super) fn allowance(&self) -> usize {
        self.allowance.and_then(|left| left.try_into().ok()).unwrap_or(usize::MAX)
    }

    pub(super) fn in_flight(&self) -> usize {
        self.running.len()
    }

    /// A transport whose back end is away.
    pub(super) fn away(&self, now: Instant) -> Option<&Arc<str>> {
        self.lanes.iter().find(|lane| lane.is_away(now)).map(|lane| &lane.queue().name)
    }

    /// The slots that are in use. A blocking handler keeps its own after its attempt has timed out.
    pub(super) fn busy(&self) -> usize {
        self.in_flight().max(self.slots.threads())
    }

    fn free_slots(&self) -> usize {
        self.slots.free().min(self.allowance())
    }

    /// Whether no transport has anything to give for now.
    pub(super) fn is_idle(&self, now: Instant) -> bool {
        self.lanes.iter().all(|lane| lane.is_idle(now))
    }

    fn holds_nothing(&self) -> bool {
        self.running.is_empty()
            && self.claims.is_empty()
            && self.lanes.iter().all(|lane| lane.keeper.held() == 0)
    }

    /// Starts the batches that are filling, once no message is on its way to one.
    pub(super) fn hurry_batches(&self) {
        if !self.running.is_empty() && self.slots.parked() == self.running.len() {
            self.post.batches.hurry();
        }
    }

    /// Waits for the next change, at most until `latest`, and tells whether a message has ended.
    pub(super) async fn wait(
        &mut self,
        now: Instant,
        latest: Option<Instant>,
    ) -> Result<bool, BusError> {
        let next = self.lanes.iter().filter_map(|lane| lane.next_change(now)).chain(latest).min();
        let before = self.running.len();
        let mut answer = None;
        tokio::select! {
            biased;
            Some(fetched) = self.claims.next() => answer = Some(fetched),
            Some(ended) = self.running.join_next() => self.count(ended),
            () = self.wake.notified() => {}
            () = self.post.stop.token.cancelled() => {}
            () = sleep_until(next.unwrap_or(now)), if next.is_some() => {}
        }
        while let Some(ended) = self.running.try_join_next() {
            self.count(ended);
        }
        let has_ended_one = self.running.len() < before;
        if let Some((at, fetched)) = answer {
            let DeduplicationHeader { batch, pause } = self.lanes[at].answered(fetched)?;
            self.receive(at, batch);
            if let Some((pause, true)) = pause {
                self.post
                    .herald
                    .tell(|| WorkerRateLimited(Arc::clone(&self.lanes[at].queue().name), pause))
                    .await;
            }
        }
        Ok(has_ended_one)
    }

    pub(super) fn start(&mut self, now: Instant) {
        self.lanes.iter_mut().for_each(|lane| lane.review(now));
        let since = self.held_up_since.take().unwrap_or(now);
        for at in 0..self.lanes.len() {
            while self.lanes[at].waiting() > 0
                && self.free_slots() > 0
                && let Some(slot) = self.slots.take()
                && let Some(held) = self.lanes[at].take()
            {
                self.spawn(at, held, slot);
            }
            if !self.lanes[at].gives_way(since) {
                break;
            }
        }
        if self.free_slots() > 0 && self.lanes.iter().any(|lane| lane.waiting() > 0) {
            self.held_up_since = Some(since);
        }
    }

    fn spawn(&mut self, lane: usize, held: Held, slot: Slot) {
        let post = Arc::clone(&self.post);
        self.allowance = self.allowance.map(|left| left.saturating_sub(1));
        // The future is large, and a spawn would copy it several times.
        self.running
            .spawn(Box::pin(async move { (lane, attempt::run(&post, held, &slot).await, slot) }));
    }

    fn count(&mut self, ended: Result<Ended, JoinError>) {
        // After an error, the message comes back when its lease runs out.
        if let Ok((lane, fate, _)) = ended {
            self.lanes[lane].finished_one();
            self.tally.count(fate);
        }
    }

    pub(super) fn claim(&mut self, now: Instant) {
        // A transport that is away, or has used up its rate limit, must not hold the others up.
        self.solo.take_if(|at| self.lanes[*at].is_paused(now) && self.running.is_empty());
        if let Some(at) = self.solo {
            if self.holds_nothing() && self.lanes[at].may_ask(now) && self.allowance() > 0 {
                self.ask(at, 1);
            }
            return;
        }
        let (mut unmet, allowance) = (self.free_slots(), self.allowance());
        for at in 0..self.lanes.len() {
            let holds_up = self.held_up_since.is_some_and(|since| !self.lanes[at].gives_way(since))
                && self.lanes[at + 1..].iter().any(|lower| lower.waiting() > 0);
            let lane = &mut self.lanes[at];
            let wanted =
                unmet.saturating_add(lane.ahead(now)).min(allowance).max(usize::from(holds_up));
            let is_due =
                (holds_up || !lane.is_drained(now)) && wanted > 0 && lane.waiting() <= wanted / 2;
            if is_due && lane.may_ask(now) && !lane.is_clogged(self.running.len()) {
                let messages = wanted - lane.waiting();
                self.ask(at, messages);
            }
            // A lower transport is asked only for the slots that this one is not expected to fill.
            if !self.lanes[at].keeper.outage().affects(Use::Receive) {
                unmet = unmet.saturating_sub(self.lanes[at].promised());
            }
        }
    }

    fn ask(&mut self, at: usize, messages: usize) {
        let answer =
            self.lanes[at].ask(messages, self.solo.is_some(), self.post.app.shared_state.as_ref());
        self.claims.push(Box::pin(async move { (at, answer.await) }));
    }

    fn receive(&mut self, at: usize, mut batch: Vec<Held>) {
        if !batch.iter().any(attempt::must_run_alone) {
            if self.solo.is_none_or(|solo| solo == at) {
                self.solo = None;
                self.lanes[at].keep(batch);
            }
            return;
        }
        // Whatever a crash finds in the worker's hands is blamed too, so all else goes back.
        let held: usize = self.lanes.iter().map(|lane| lane.keeper.held()).sum();
        self.lanes.iter_mut().for_each(Lane::release_all);
        if self.solo.replace(at) == Some(at)
            && held == 1
            && self.running.is_empty()
            && self.claims.is_empty()
            && self.allowance() > 0
            && let Some((suspect, slot)) = batch.pop().zip(self.slots.take())
        {
            self.spawn(at, suspect, slot);
        }
    }

    /// Whether nothing is left anywhere. With `leaves_delayed`, it is enough that nothing is ready.
    pub(super) async fn is_empty(&mut self, now: Instant, leaves_delayed: bool) -> bool {
        if !self.is_idle(now) || !self.holds_nothing() {
            return false;
        }
        // A handler in another worker may move work to a transport that has just been looked at.
        let looks = if leaves_delayed { 0 } else { (2 * self.lanes.len()).saturating_sub(1) };
        for at in (0..self.lanes.len()).cycle().take(looks) {
            let lane = &mut self.lanes[at];
            // The outbox first, since its messages move into the queue.
            if let Some(storage) = &self.post.app.database
                && !matches!(storage.in_outbox(lane.queue()).await, Ok(0))
            {
                return false;
            }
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
    pub(super) async fn wind_down(&mut self) -> Result<(), BusError> {
        self.lanes.iter_mut().for_each(Lane::release_all);
        loop {
            tokio::select! {
                Some(_) = self.claims.next() => {}
                Some(ended) = self.running.join_next() => self.count(ended),
                else => break,
            }
        }
        while self.slots.threads() > 0 {
            self.wake.notified().await;
        }
        let give_up_at = Instant::now() + PATIENCE;
        while let Some(lane) = self.lanes.iter().find(|lane| lane.keeper.held() > 0) {
            if !lane.keeper.outage().affects(Use::Keep) {
                self.wake.notified().await;
            } else if timeout_at(give_up_at, self.wake.notified()).await.is_err() {
                let text = format!(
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
