//! Looks after the jobs that run in this process: keeps them marked as running, and tells them when they
//! are cancelled.
//!
//! One task does that for all, on the I/O thread, so it goes on while a handler blocks its own.

use std::any::TypeId;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::record::JobState;
use super::{JobRun, Jobs};
use crate::message::{MessageId, MessageType};
use crate::transport::io;

/// How often the task looks at the runs. One that has no mark gets it then.
pub(super) const TICK: Duration = Duration::from_millis(50);

/// How often it asks whether they have been cancelled.
const CANCEL_POLL_INTERVAL: Duration = Duration::from_millis(300);

/// A mark is renewed when this fraction of its lease has passed, and after a failure at the next poll.
const RENEWAL_FRACTION: u32 = 3;

/// A command counts as quick while this many of its runs in a row have ended within a tick.
const QUICK_STREAK: u32 = 32;

#[derive(Default)]
pub(super) struct Watcher(Mutex<State>);

#[derive(Default)]
struct State {
    /// By their addresses.
    runs: HashMap<usize, Arc<JobRun>>,
    streaks: HashMap<TypeId, u32>,
    has_task: bool,
}

fn address(run: &Arc<JobRun>) -> usize {
    Arc::as_ptr(run).addr()
}

impl Watcher {
    /// Whether a run of `ty` will probably have ended by the next tick.
    pub(super) fn is_quick(&self, jobs: &Jobs, ty: &MessageType) -> bool {
        jobs.does_io() && self.0.lock().streaks.get(&ty.key.id) == Some(&QUICK_STREAK)
    }

    pub(super) fn forget(&self, run: &Arc<JobRun>) {
        let state = &mut *self.0.lock();
        if state.runs.remove(&address(run)).is_some() {
            let streak = state.streaks.entry(run.ty.key.id).or_default();
            let was_quick = run.state.lock().handled_in.is_some_and(|time| time < TICK);
            *streak = if was_quick { QUICK_STREAK.min(*streak + 1) } else { 0 };
        }
    }

    /// Tells the runs of the job or the group `id` that this process has cancelled it.
    pub(super) fn cancel(&self, id: MessageId) {
        for run in self.runs().iter().filter(|run| run.job.is_some_and(|job| job.id == id)) {
            if !run.has_committed() {
                run.hear(JobState::Cancelled);
            }
        }
    }

    fn runs(&self) -> Vec<Arc<JobRun>> {
        self.0.lock().runs.values().cloned().collect()
    }
}

impl Jobs {
    pub(super) fn watch(self: &Arc<Self>, run: &Arc<JobRun>) {
        let mut state = self.watcher.0.lock();
        state.runs.insert(address(run), Arc::clone(run));
        if self.does_io()
            && !state.has_task
            && let Ok(runtime) = io::runtime()
        {
            state.has_task = true;
            runtime.spawn(Arc::clone(self).watch_while_running());
        }
    }

    async fn watch_while_running(self: Arc<Self>) {
        let marking = async {
            while self.has_runs() {
                sleep(TICK).await;
                self.mark_runs().await;
            }
        };
        // Apart from the marks, so that neither waits for the other's statements.
        let polling = async {
            loop {
                sleep(CANCEL_POLL_INTERVAL).await;
                self.poll_for_cancels().await;
            }
        };
        tokio::select! {
            () = marking => {}
            () = polling => {}
        }
    }

    /// If there are none, the task has to end.
    fn has_runs(&self) -> bool {
        let mut state = self.watcher.0.lock();
        state.has_task = !state.runs.is_empty();
        state.has_task
    }

    async fn mark_runs(&self) {
        let now = Instant::now();
        let mut due = self.watcher.runs();
        due.retain(|run| {
            let state = run.state.lock();
            match state.marked_at {
                Some(at) => now >= at + run.lease / RENEWAL_FRACTION,
                None => state.handled_in.is_none() && now >= run.began + TICK,
            }
        });
        let marked = join_all(due.iter().map(|run| run.mark())).await;
        if marked.iter().any(Result::is_err) {
            due.iter().for_each(|run| run.state.lock().marked_at = now.checked_sub(run.lease));
            sleep(CANCEL_POLL_INTERVAL).await;
        }
    }

    async fn poll_for_cancels(&self) {
        let runs = self.watcher.runs();
        let running = runs.iter().filter(|run| run.state.lock().handled_in.is_none());
        let polls = running.filter_map(|run| {
            let ending = self.ending_of(run.job?);
            Some(async move {
                if let Ok(Some(ending)) = ending.await {
                    run.hear(ending.state);
                }
            })
        });
        join_all(polls).await;
    }
}
