//! Collects a worker's messages into batches.
//!
//! Each message stays a task of its own, with its own middleware, lease and verdict. All tasks of a
//! batch poll one shared future, so the batch is cancelled only when all of them are.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, WeakShared};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::slots::Slots;
use crate::bus::Handler;
use crate::bus::batch::{self, Ended, Member};
use crate::message::Failure;

type Running = BoxFuture<'static, Arc<Mutex<Ended>>>;

type Latest = (Arc<Group>, WeakShared<Running>);

pub(crate) struct Batches {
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
    pub(crate) fn new(slots: Arc<Slots>, shutdown: CancellationToken) -> Self {
        Self { slots, shutdown, latest: Mutex::default() }
    }

    /// Starts all batches that are still filling.
    pub(crate) fn hurry(&self) {
        self.latest.lock().values().for_each(|(group, _)| group.close(&mut group.state.lock()));
    }

    /// Adds `member` to the handler's latest batch, or to a new one. Returns that, and its place.
    pub(crate) fn add(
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
                let running = self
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
            let permit = match &handler.cap {
                Some(cap) => Arc::clone(cap).acquire_owned().await.ok(),
                None => None,
            };
            let all = std::mem::replace(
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
            let (outcomes, follow_ups) =
                batch::run(&handler, members, slots.turn(&handler, permit)).await;
            for (place, failure) in places.into_iter().zip(outcomes) {
                failures[place] = failure;
            }
            Arc::new(Mutex::new((failures, follow_ups)))
        })
    }
}
