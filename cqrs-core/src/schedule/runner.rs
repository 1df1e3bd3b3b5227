//! Runs schedules inside a worker: claims each tick, dispatches its message, and records the
//! outcome.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::Schedule;
use super::progress::{Claim, LEASE, Next, Progress};
use super::retry::FailedTick;
use crate::LOG;
use crate::bus::AppRef;
use crate::clock::later;
use crate::future::with_grace;
use crate::lease::{self, RenewalError, RenewalTimer};
use crate::message::{BusError, Interruption, OfTick};
use crate::stall::{Stall, Stopwatch};
use crate::transport::io;

/// How often the lease on a running tick is renewed.
const RENEW_INTERVAL: Duration = Duration::from_millis(LEASE.as_millis() as u64 / 4);

/// The app's clock can jump, so no single sleep is longer than this. It is also the delay between
/// tries while the shared state is unreachable.
const MAX_SLEEP: Duration = Duration::from_secs(1);

/// Runs a worker's schedules. Once `stop` is cancelled, each finishes its current tick and ends.
pub(crate) struct Runner {
    all: Vec<Ticker>,
    tasks: JoinSet<()>,
}

/// Runs one schedule.
#[derive(Clone)]
struct Ticker {
    app: AppRef,
    schedule: Arc<Schedule>,
    stop: CancellationToken,
    running: Arc<Stopwatch>,
    /// Set while the schedule's progress cannot be read or stored.
    outage: Arc<Mutex<Option<Stall>>>,
}

impl Runner {
    /// Records each schedule's rule. Fails if the shared state cannot be reached.
    pub(crate) async fn new(
        app: &AppRef,
        schedules: Vec<Arc<Schedule>>,
        stop: &CancellationToken,
    ) -> Result<Self, BusError> {
        for schedule in &schedules {
            let now = app.clock.millis();
            // A test may have moved its clock before it ran its first worker.
            let start = now - later(0, app.clock.offsets().advanced).min(now);
            schedule.update(start, |progress| schedule.adopt_rule(progress, now)).await?;
        }
        let ticker = |schedule| Ticker {
            app: app.clone(),
            schedule,
            stop: stop.clone(),
            running: Arc::default(),
            outage: Arc::default(),
        };
        Ok(Self { all: schedules.into_iter().map(ticker).collect(), tasks: JoinSet::new() })
    }

    /// Spawns a task for each schedule.
    pub(crate) fn keep_running(&mut self) {
        for ticker in &self.all {
            self.tasks.spawn(ticker.clone().run());
        }
    }

    /// Sends the ticks that are due at this moment, and no later ones.
    pub(crate) async fn catch_up(&self) -> Result<(), BusError> {
        try_join_all(self.all.iter().map(Ticker::catch_up)).await.map(drop)
    }

    pub(crate) fn stalls(&self) -> impl Iterator<Item = Stall> {
        self.all.iter().filter_map(|ticker| {
            let hung = ticker.running.running_since().map(|since| {
                let what =
                    format!("a tick of schedule `{}` has been running", ticker.schedule.name());
                Stall::hung(what, "if it may take so long, raise `stuck_after`", since)
            });
            hung.or_else(|| ticker.outage.lock().clone())
        })
    }

    pub(crate) async fn finish(mut self) {
        while self.tasks.join_next().await.is_some() {}
    }
}

impl Ticker {
    fn now(&self) -> i64 {
        self.app.clock.millis()
    }

    async fn run(self) {
        while !self.stop.is_cancelled() {
            let outcome = self.catch_up().await;
            self.note_outage(outcome.as_ref().err());
            let wait = async {
                match outcome {
                    Ok(until) => self.sleep_until(until).await,
                    Err(_) => sleep(MAX_SLEEP).await,
                }
            };
            self.stop.run_until_cancelled(wait).await;
        }
    }

    /// Logs only the first error of an outage.
    fn note_outage(&self, error: Option<&BusError>) {
        let mut outage = self.outage.lock();
        *outage = error.map(|error| {
            outage.take().unwrap_or_else(|| {
                tracing::error!(target: LOG, %error, "a schedule waits for its back end");
                let what =
                    format!("schedule `{}` has waited for its back end", self.schedule.name());
                Stall::blocked(what, error.to_string(), std::time::Instant::now())
            })
        });
    }

    async fn sleep_until(&self, time: i64) {
        while let left @ 1.. = time.saturating_sub(self.now()) {
            sleep(Duration::from_millis(left.unsigned_abs()).min(MAX_SLEEP)).await;
        }
    }

    /// Sends the ticks that are due. Returns the time at which to check again.
    async fn catch_up(&self) -> Result<i64, BusError> {
        let began = self.now();
        while !self.stop.is_cancelled() {
            let now = self.now();
            let claiming = self.schedule.update(now, |progress| self.schedule.claim(progress, now));
            let Some(next) = with_grace(&self.stop, claiming).await else { break };
            match next? {
                Next::Wait(until) => return Ok(until),
                Next::Run(claim) => {
                    let is_ours = with_grace(&self.stop, self.is_still_ours(claim, now)).await;
                    if is_ours.unwrap_or(Ok(false))? {
                        self.attempt(claim).await?;
                    }
                    // Stop at ticks that have become due since the start, or a function that is
                    // slower than its period would keep this loop going for ever.
                    if (self.schedule.rule)(claim.tick).is_none_or(|next| next > began) {
                        break;
                    }
                }
            }
        }
        Ok(began)
    }

    /// Whether this worker still holds the claim that it began to store at `since`. Storing may
    /// have taken most of the lease, in which case the lease is renewed first.
    async fn is_still_ours(&self, claim: Claim, mut since: i64) -> Result<bool, BusError> {
        while let now = self.now()
            && now > later(since, LEASE / 2)
        {
            if !self.extend(claim, now).await? {
                return Ok(false);
            }
            since = now;
        }
        Ok(true)
    }

    /// Renews the lease on `claim`. Returns false if this worker no longer holds the claim.
    async fn extend(&self, claim: Claim, now: i64) -> Result<bool, BusError> {
        let extend = |progress: &mut Progress| {
            let ours = progress.claim.as_mut().filter(|held| held.holder == claim.holder);
            let Some(held) = ours else { return false };
            held.until = later(now, LEASE);
            true
        };
        self.schedule.update(now, extend).await
    }

    /// Runs a claimed tick, and stores the outcome.
    async fn attempt(&self, claim: Claim) -> Result<(), BusError> {
        let Schedule { function, sends, .. } = &*self.schedule;
        let tick = OfTick {
            schedule: Arc::clone(&function.name),
            at: claim.tick,
            is_repeated: claim.crashes > 0 || claim.failures > 0,
        };
        let causation = super::unit::causation(self.stop.clone());
        let unit =
            self.running.time(super::unit::run(&self.app, function, sends, tick, &causation));
        let outcome = self
            .with_lease(claim, AssertUnwindSafe(Box::pin(unit)).catch_unwind())
            .await
            .unwrap_or_else(|panic| Err(BusError::panicked(&*panic).into()));

        // A function that always breaks its own connection has to fail in the end.
        let is_interrupted = causation.interruption().is_some_and(|cause| {
            cause != Interruption::TransactionLost || claim.excused < Interruption::MAX_LOST
        });
        let failure = outcome.err().map(|it| self.schedule.plan_retry(claim, it, is_interrupted));
        let now = self.now();
        let conclude = |progress: &mut Progress| {
            let is_ours = progress.claim.is_some_and(|held| held.holder == claim.holder);
            match &failure {
                // Record a success even if the lease has expired, so that the next holder does not
                // repeat the tick.
                None if progress.done < claim.tick => {
                    progress.done = claim.tick;
                    progress.last = Some(claim.tick);
                    progress.claim = None;
                    progress.error = None;
                }
                Some(FailedTick { error, retry }) if is_ours => {
                    progress.error = Some(error.clone());
                    progress.claim = retry.map(|(next, wait)| Claim {
                        holder: 0,
                        until: later(now, wait),
                        ..next
                    });
                    progress.done = if retry.is_some() { progress.done } else { claim.tick };
                }
                _ => {}
            }
        };
        with_grace(&self.stop, self.schedule.update(now, conclude)).await.unwrap_or(Ok(()))
    }

    /// Runs `work` while renewing the lease on `claim`. Renewals run on the transports' I/O thread,
    /// where a function that blocks its own thread cannot stall them.
    async fn with_lease<W: Future>(&self, claim: Claim, work: W) -> W::Output {
        let io_runtime = io::runtime().ok().filter(|_| self.schedule.shared_state.does_io);
        let runtime = io_runtime.unwrap_or_else(Handle::current);
        let timer = RenewalTimer::new(LEASE).at_least_every(RENEW_INTERVAL);
        let ticker = self.clone();
        let renew = move || ticker.clone().renew(claim);
        lease::keep_alive_on(&runtime, timer, renew, work).await
    }

    async fn renew(self, claim: Claim) -> Result<(), RenewalError> {
        self.extend(claim, self.now()).await.map(drop).map_err(|_| RenewalError::default())
    }
}
