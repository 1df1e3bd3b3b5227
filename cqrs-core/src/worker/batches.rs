//! Collects a worker's messages into batches.
//!
//! Each message stays a task of its own, with its own middleware, lease and verdict. All tasks of a
//! batch poll one shared future, so the batch is cancelled only when all of them are.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, WeakShared, poll_immediate};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::slots::{MOST_PARKED_FOR_BATCHES, Slot, Slots};
use crate::bus::batch::{self, Gather, Member};
use crate::bus::handler::Handler;
use crate::message::Failure;

/// Each member's failure, by its place.
type Running = BoxFuture<'static, Arc<Mutex<Vec<Option<Failure>>>>>;

type Latest = (Arc<Group>, WeakShared<Running>);

pub(super) struct Batches {
    slots: Arc<Slots>,
    shutdown: CancellationToken,
    /// Each handler's latest batch.
    latest: Mutex<HashMap<Arc<str>, Latest>>,
}

#[derive(Default)]
struct Group {
    state: Mutex<State>,
    closed: Notify,
}

#[derive(Default)]
struct State {
    /// With a sign of whether each one's task still waits.
    members: Vec<(Member, Weak<()>)>,
    is_closed: bool,
}

impl Group {
    fn close(&self, state: &mut State) {
        state.is_closed = true;
        self.closed.notify_one();
    }
}

impl Batches {
    pub(super) fn new(slots: Arc<Slots>, shutdown: CancellationToken) -> Self {
        Self { slots, shutdown, latest: Mutex::default() }
    }

    /// Starts all batches that are still filling.
    pub(super) fn hurry(&self) {
        self.latest.lock().values().for_each(|(group, _)| group.close(&mut group.state.lock()));
    }

    /// Adds `member` to the handler's latest batch, or to a new one. Returns that, and its place.
    fn add(
        &self,
        handler: &Arc<Handler>,
        member: Member,
        waits: &Arc<()>,
    ) -> (Shared<Running>, usize) {
        let (size, wait) = handler.batch.unwrap_or_default();
        let mut latest = self.latest.lock();
        let mut candidate = latest
            .get(&handler.name)
            .and_then(|(group, running)| Some((Arc::clone(group), running.upgrade()?)));
        loop {
            let (group, running) = candidate.take().unwrap_or_else(|| {
                let group: Arc<Group> = Arc::default();
                let running: Shared<Running> = self
                    .run(Arc::clone(handler), Arc::clone(&group), Instant::now() + wait)
                    .shared();
                latest.extend(
                    running
                        .downgrade()
                        .map(|weak| (Arc::clone(&handler.name), (Arc::clone(&group), weak))),
                );
                (group, running)
            });
            let mut state = group.state.lock();
            // Delivery is at least once, but no handler should meet one message twice in a batch.
            if state.is_closed || state.members.iter().any(|(other, _)| other.id() == member.id()) {
                group.close(&mut state);
                continue;
            }
            state.members.push((member, Arc::downgrade(waits)));
            if state.members.len() >= size {
                group.close(&mut state);
            }
            return (running, state.members.len() - 1);
        }
    }

    fn run(&self, handler: Arc<Handler>, group: Arc<Group>, deadline: Instant) -> Running {
        let (slots, shutdown) = (Arc::clone(&self.slots), self.shutdown.clone());
        Box::pin(async move {
            tokio::select! {
                () = group.closed.notified() => {}
                () = sleep_until(deadline) => {}
                () = shutdown.cancelled() => {}
            }
            let _turn = match &handler.cap {
                Some(cap) => cap.acquire().await.ok(),
                None => None,
            };
            let all: Vec<(Member, Weak<()>)> = std::mem::replace(
                &mut *group.state.lock(),
                State { is_closed: true, ..State::default() },
            )
            .members;
            let mut failures: Vec<Option<Failure>> = all.iter().map(|_| None).collect();
            // One that has timed out meanwhile is being retried.
            let waiting =
                all.into_iter().enumerate().filter(|(_, (_, waits))| waits.strong_count() > 0);
            let (places, members): (Vec<usize>, Vec<Member>) =
                waiting.map(|(place, (member, _))| (place, member)).unzip();

            let _counted = slots.start_batch();
            for (place, failure) in places.into_iter().zip(batch::run(&handler, members).await) {
                failures[place] = failure;
            }
            Arc::new(Mutex::new(failures))
        })
    }
}

/// One delivery's way into the batches.
pub(super) struct Seat<'a> {
    pub(super) batches: &'a Batches,
    pub(super) slot: &'a Slot,
    pub(super) bytes: usize,
}

impl Gather for Seat<'_> {
    fn join<'a>(
        &'a self,
        handler: &'a Arc<Handler>,
        member: Member,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            let (waits, is_event): (Arc<()>, bool) = (Arc::new(()), member.is_event());
            let (mut running, place) = self.batches.add(handler, member, &waits);
            // Polled first, so that a batch which this member fills is counted before the slot is free.
            let failures = match poll_immediate(&mut running).await {
                Some(failures) => failures,
                None => {
                    self.slot.park(self.bytes, MOST_PARKED_FOR_BATCHES);
                    running.await
                }
            };
            let failure: Option<Failure> = failures.lock()[place].take();
            // An event may have further subscribers to run.
            if is_event {
                self.slot.resume().await;
            }
            failure.map_or(Ok(()), Err)
        })
    }
}
