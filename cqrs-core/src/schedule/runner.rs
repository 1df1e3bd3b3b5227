//! Runs schedules beside a worker: claims each tick, sends it, and notes how that went.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::try_join_all;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::Schedule;
use super::progress::{Claim, LEASE, Next, Progress, after};
use crate::bus::tick;
use crate::bus::{AppRef, LOG};
use crate::message::OfTick;
use crate::message::markers::{self, Advice};
use crate::message::text::{clip, printable};
use crate::message::{BusError, DispatchError, ErrorKind, Failure};
use crate::transport::{
    RetryPolicy, TransportError, TransportErrorKind, io, unknown_outcome_backoff,
};

/// The clock can jump, so no sleep is longer. It is also the pause while shared state is away.
const MAX_SLEEP: Duration = Duration::from_secs(1);

/// The longest wait between attempts to reach a transport or the database.
const MAX_OUTAGE_DELAY: Duration = Duration::from_secs(10);

const MAX_ERROR_SIZE: usize = 1000;

/// Its tasks end when `stop` is cancelled, each after the tick that it is sending.
pub(crate) struct Runner {
    all: Vec<Ticker>,
    tasks: JoinSet<()>,
}

#[derive(Clone)]
struct Ticker {
    app: AppRef,
    schedule: Arc<Schedule>,
    stop: CancellationToken,
}

impl Runner {
    /// Fails if the shared state cannot be reached.
    pub(crate) async fn new(
        app: &AppRef,
        schedules: Vec<Arc<Schedule>>,
        stop: &CancellationToken,
    ) -> Result<Self, BusError> {
        for schedule in &schedules {
            let now = app.clock.millis();
            schedule.update(now, |progress| schedule.adopt_rule(progress, now)).await?;
        }
        let ticker = |schedule| Ticker { app: app.clone(), schedule, stop: stop.clone() };
        Ok(Self { all: schedules.into_iter().map(ticker).collect(), tasks: JoinSet::new() })
    }

    pub(crate) fn keep_running(&mut self) {
        self.all.iter().cloned().for_each(|ticker| drop(self.tasks.spawn(ticker.run())));
    }

    /// Sends what is due at this moment, and no more.
    pub(crate) async fn catch_up(&self) -> Result<(), BusError> {
        try_join_all(self.all.iter().map(Ticker::catch_up)).await.map(drop)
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
        let mut is_unreachable = false;
        while !self.stop.is_cancelled() {
            let outcome = self.catch_up().await;
            if let (Err(error), false) = (&outcome, is_unreachable) {
                tracing::error!(target: LOG, %error, "a schedule waits for its back end");
            }
            is_unreachable = outcome.is_err();
            let wait = async {
                match outcome {
                    Ok(until) => self.sleep_until(until).await,
                    Err(_) => sleep(MAX_SLEEP).await,
                }
            };
            self.stop.run_until_cancelled(wait).await;
        }
    }

    async fn sleep_until(&self, time: i64) {
        while let left @ 1.. = time.saturating_sub(self.now()) {
            sleep(Duration::from_millis(left.unsigned_abs()).min(MAX_SLEEP)).await;
        }
    }

    /// Returns when to look again.
    async fn catch_up(&self) -> Result<i64, BusError> {
        let began = self.now();
        while !self.stop.is_cancelled() {
            let now = self.now();
            match self.schedule.update(now, |progress| self.schedule.claim(progress, now)).await? {
                Next::Wait(until) => return Ok(until),
                Next::Run(claim) => {
                    if self.is_still_ours(claim, now).await? {
                        self.attempt(claim).await?;
                    }
                    // A function that is slower than its period would keep this going for ever.
                    if (self.schedule.rule)(claim.tick).is_none_or(|next| next > began) {
                        break;
                    }
                }
            }
        }
        Ok(began)
    }

    /// Storing a claim may have taken most of its lease.
    async fn is_still_ours(&self, claim: Claim, mut since: i64) -> Result<bool, BusError> {
        while let now = self.now()
            && now > after(since, LEASE / 2)
        {
            if !self.extend(claim, now).await? {
                return Ok(false);
            }
            since = now;
        }
        Ok(true)
    }

    async fn extend(&self, claim: Claim, now: i64) -> Result<bool, BusError> {
        let extend = |progress: &mut Progress| {
            let ours = progress.claim.as_mut().filter(|held| held.holder == claim.holder);
            ours.map(|held| held.until = after(now, LEASE)).is_some()
        };
        self.schedule.update(now, extend).await
    }

    async fn attempt(&self, claim: Claim) -> Result<(), BusError> {
        let Schedule { function, sends, shared_state, .. } = &*self.schedule;
        // Where a function that blocks its thread cannot stall it.
        let mut renewal = JoinSet::new();
        match io::runtime().ok().filter(|_| shared_state.does_io) {
            Some(runtime) => renewal.spawn_on(self.clone().renew(claim), &runtime),
            None => renewal.spawn(self.clone().renew(claim)),
        };
        let tick = OfTick {
            schedule: Arc::clone(&function.name),
            at: claim.tick,
            is_repeated: claim.crashes > 0 || claim.failures > 0,
        };
        let unit = tick::run(&self.app, function, sends, tick, self.stop.clone());
        let outcome = AssertUnwindSafe(Box::pin(unit))
            .catch_unwind()
            .await
            .unwrap_or_else(|panic| Err(BusError::panicked(&*panic).into()));
        drop(renewal);

        let (failure, now) =
            (outcome.err().map(|failure| self.plan_retry(claim, failure)), self.now());
        let conclude = |progress: &mut Progress| {
            let is_ours = progress.claim.is_some_and(|held| held.holder == claim.holder);
            match &failure {
                // Even under a lease that has run out, so that the next holder need not repeat it.
                None if progress.done < claim.tick => {
                    (progress.done, progress.last) = (claim.tick, Some(claim.tick));
                    (progress.claim, progress.error) = (None, None);
                }
                Some((error, retry)) if is_ours => {
                    progress.error = Some(error.clone());
                    progress.claim = retry.map(|(next, wait)| Claim {
                        holder: 0,
                        until: after(now, wait),
                        ..next
                    });
                    progress.done = if retry.is_some() { progress.done } else { claim.tick };
                }
                _ => {}
            }
        };
        self.schedule.update(now, conclude).await
    }

    async fn renew(self, claim: Claim) {
        loop {
            sleep(LEASE / 4).await;
            // At worst another worker runs the tick too.
            let _ = self.extend(claim, self.now()).await;
        }
    }

    /// Logs a failure. Returns its text and, unless it was the last, the claim with its new counts and the wait.
    fn plan_retry(&self, claim: Claim, failure: Failure) -> (String, Option<(Claim, Duration)>) {
        let send_error = match &failure {
            DispatchError::Bus(error) => error.inner().and_then(|it| it.downcast_ref()),
            _ => None,
        };
        let send_error = send_error.map(TransportError::kind);
        // A failure counts only once it is stored. So if that is in the database, this was no outage.
        let is_outage = match failure.kind() {
            Some(ErrorKind::Database) => !self.schedule.shared_state.is_in_database(),
            kind => {
                kind == Some(ErrorKind::Transport)
                    && send_error != Some(TransportErrorKind::Permanent)
            }
        };
        let (cause, backoff) = (failure.into_cause(), RetryPolicy::default());
        let advice = markers::advice(&*cause);
        let is_excused = is_outage || matches!(advice, Some(Advice::Always(_)));
        let next = Claim {
            failures: claim.failures.saturating_add(1),
            excused: claim.excused.saturating_add(is_excused.into()),
            ..claim
        };
        let (usual, counted) =
            (backoff.delay(next.failures), next.failures.saturating_sub(next.excused));
        let wait = match advice {
            Some(Advice::Never) => None,
            Some(Advice::Always(wait)) => Some(wait.unwrap_or(usual)),
            None if is_outage && send_error == Some(TransportErrorKind::UnknownOutcome) => {
                Some(unknown_outcome_backoff(next.failures))
            }
            None if is_outage => Some(usual.min(MAX_OUTAGE_DELAY)),
            None => (counted <= backoff.max_retries).then(|| backoff.delay(counted)),
        };
        let error = clip(&markers::causes(&*cause).join(": "), MAX_ERROR_SIZE);
        let (schedule, shown) = (self.schedule.name(), printable(&error));
        match wait {
            Some(wait) => {
                tracing::warn!(target: LOG, schedule, error = %shown, retry_in = ?wait, "a tick failed, and will be retried")
            }
            None => {
                tracing::error!(target: LOG, schedule, error = %shown, "a tick failed for good")
            }
        }
        (error, wait.map(|wait| (next, wait)))
    }
}
