//! Wakes those who wait for a job's end.
//!
//! A job that ends in this process wakes them at once. For the others, one task reads all awaited records
//! in one statement: when PostgreSQL says that a job has ended, and otherwise at growing intervals.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep};

use super::Jobs;
use super::record::{Ending, JobName};
use crate::backoff::Backoff;
use crate::message::MessageId;
use crate::transport::io;

/// The intervals between reads, from the latest waiter's arrival on.
const POLL_BACKOFF: Backoff = Backoff::new(Duration::from_millis(5), Duration::from_millis(250));

/// The interval while announcements arrive. One is lost only with its connection, or its process.
const POLL_INTERVAL_WHILE_LISTENING: Duration = Duration::from_secs(1);

/// After a read, the task rests for this long for each waiter, so that many cost no more than a few.
const REST_PER_WAITER: Duration = Duration::from_micros(50);

/// How long the task goes on listening without a waiter, so that the next needs no new connection.
const LINGER: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Waiters {
    state: Mutex<State>,
    changed: Arc<Notify>,
}

#[derive(Default)]
struct State {
    waiting: HashMap<JobName, watch::Sender<Option<Ending>>>,
    has_task: bool,
    lingers_until: Option<Instant>,
}

/// One caller's wait.
pub(crate) struct Waiting(watch::Receiver<Option<Ending>>);

impl Waiting {
    /// How the job has ended. `None` if its record has gone.
    pub(crate) async fn ended(&mut self) -> Option<Ending> {
        self.0.wait_for(Option::is_some).await.ok()?.clone()
    }
}

impl Waiters {
    pub(super) fn wake(&self, name: JobName, ending: Option<Ending>) {
        if let Some(waiters) = self.state.lock().waiting.remove(&name) {
            waiters.send_replace(ending);
        }
    }

    pub(super) fn stop_lingering(&self) {
        self.state.lock().lingers_until = None;
        self.changed.notify_one();
    }

    /// The awaited jobs, or `None` if the task has to end.
    fn awaited(&self) -> Option<Vec<JobName>> {
        let state = &mut *self.state.lock();
        state.waiting.retain(|_, waiters| !waiters.is_closed());
        state.has_task =
            !state.waiting.is_empty() || state.lingers_until.is_some_and(|it| Instant::now() < it);
        state.has_task.then(|| state.waiting.keys().copied().collect())
    }
}

impl Jobs {
    /// Begins to wait. The caller then has to read the job once, since it may have ended before.
    pub(crate) fn subscribe(self: &Arc<Self>, id: MessageId) -> Waiting {
        let state = &mut *self.waiters.state.lock();
        if state.waiting.len() == state.waiting.capacity() {
            state.waiting.retain(|_, waiters| !waiters.is_closed());
        }
        let waiting = Waiting(state.waiting.entry(JobName::of(id)).or_default().subscribe());
        if self.does_io()
            && let Ok(runtime) = io::runtime()
        {
            // By the I/O thread's clock, which no test has paused.
            state.lingers_until = Some(Instant::from_std(std::time::Instant::now()) + LINGER);
            if !std::mem::replace(&mut state.has_task, true) {
                runtime.spawn(poll(Arc::downgrade(self)));
            }
            self.waiters.changed.notify_one();
        }
        waiting
    }

    async fn wake_ended(&self, names: Vec<JobName>) {
        let each = names.into_iter().map(|name| async move {
            match self.records.submit(name).await {
                Ok(None) => self.waiters.wake(name, None),
                Ok(Some(record)) if record.end.is_some() => {
                    self.waiters.wake(name, record.end.map(|(ending, _)| ending));
                }
                // A waiter outlasts an outage, as its job does.
                _ => {}
            }
        });
        join_all(each).await;
    }
}

/// The task that reads the awaited records.
async fn poll(jobs: Weak<Jobs>) {
    let parts =
        |jobs: Arc<Jobs>| (jobs.backend().announcements(), Arc::clone(&jobs.waiters.changed));
    let Some((mut announcements, changed)) = jobs.upgrade().map(parts) else { return };
    let (mut is_listening, mut polls, mut due) = (false, 0_u32, Instant::now());
    loop {
        let is_due = tokio::select! {
            Some(()) = announcements.next() => {
                is_listening = true;
                true
            }
            () = changed.notified() => false,
            () = tokio::time::sleep_until(due) => true,
        };
        let Some(jobs) = jobs.upgrade() else { return };
        let Some(names) = jobs.waiters.awaited() else { return };
        polls = if is_due { polls.saturating_add(1) } else { 1 };
        let is_idle = names.is_empty();
        if is_due {
            let rest = REST_PER_WAITER.saturating_mul(names.len().try_into().unwrap_or(u32::MAX));
            jobs.wake_ended(names).await;
            if rest >= Duration::from_millis(1) {
                sleep(rest).await;
            }
        }
        let interval = if is_listening || is_idle {
            POLL_INTERVAL_WHILE_LISTENING
        } else {
            POLL_BACKOFF.delay(polls)
        };
        let next = Instant::now() + interval;
        due = if is_due { next } else { due.min(next) };
    }
}
