//! How far a schedule has come, as all workers share it, and which tick is next.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Schedule, rules};
use crate::message::{BusError, ErrorKind};
use crate::registry::spec::Missed;

/// How long a worker that has died holds its tick up.
pub(super) const LEASE: Duration = Duration::from_secs(5);

/// A tick that has outlived this many workers is taken to be what kills them.
const MAX_CRASHES: u32 = 10;

/// Stored data: fields may be added, with a default, and never change their meaning.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Progress {
    /// No tick up to this time is left to run.
    pub(super) done: i64,
    /// The last tick that was sent.
    pub(super) last: Option<i64>,
    pub(super) claim: Option<Claim>,
    /// Of the latest attempt, if that failed.
    pub(super) error: Option<String>,
    /// The rule of the worker that started last.
    #[serde(skip_serializing_if = "Option::is_none")]
    rule: Option<String>,
    /// When that last changed. No earlier tick is made up for.
    #[serde(skip_serializing_if = "Option::is_none")]
    changed_at: Option<i64>,
}

impl Progress {
    /// The time after which the next tick lies.
    pub(super) fn start(&self) -> i64 {
        self.done.max(self.changed_at.unwrap_or(i64::MIN))
    }
}

/// A tick that has been begun. It stays until it has been sent or given up.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Claim {
    pub(super) tick: i64,
    /// A random number for each attempt, and 0 while the tick waits for a retry.
    pub(super) holder: u64,
    /// The end of the lease, or of that wait.
    pub(super) until: i64,
    pub(super) failures: u32,
    /// How many of those were outages or `Recoverable`, and so use up no retry.
    pub(super) excused: u32,
    pub(super) crashes: u32,
}

pub(super) enum Next {
    Run(Claim),
    /// Nothing is to be done before this time.
    Wait(i64),
}

pub(super) fn after(now: i64, wait: Duration) -> i64 {
    now.saturating_add(wait.as_millis().try_into().unwrap_or(i64::MAX))
}

impl Schedule {
    /// The stored text, and what it says. A schedule that no worker has seen yet begins `now`.
    pub(super) async fn read(&self, now: i64) -> Result<(String, Progress), BusError> {
        let name = self.function.name.clone();
        let text =
            self.shared_state.schedule_progress(name).await.map_err(|error| self.failed(error))?;
        // Beginning anew would pass ticks over in silence.
        let progress: Progress = match text.as_str() {
            "" => Progress { done: now, ..Progress::default() },
            json => serde_json::from_str(json).map_err(|error| {
                self.failed(format!(
                    "it is damaged ({error}); delete it, or give the schedule another `name`"
                ))
            })?,
        };
        Ok((text, progress))
    }

    /// Stores what `change` makes of the progress. It runs again if another worker came first.
    pub(super) async fn update<T>(
        &self,
        now: i64,
        change: impl Fn(&mut Progress) -> T,
    ) -> Result<T, BusError> {
        loop {
            let (old, before) = self.read(now).await?;
            let mut progress = before.clone();
            let answer = change(&mut progress);
            if progress == before && !old.is_empty() {
                return Ok(answer);
            }
            let (name, new) = (
                self.function.name.clone(),
                serde_json::to_string(&progress).map_err(|error| self.failed(error))?,
            );
            let stored = self.shared_state.swap_schedule_progress(name, old, new);
            if stored.await.map_err(|error| self.failed(error))? {
                return Ok(answer);
            }
        }
    }

    fn failed(&self, cause: impl Into<crate::message::BoxError>) -> BusError {
        BusError::caused(
            ErrorKind::Transport,
            format!("cannot keep the progress of the schedule `{}`", self.name()),
            cause,
        )
    }

    /// Notes this worker's rule, as it starts. A rule that has changed starts from `now`.
    ///
    /// Running workers never do this, or two versions side by side would put each other's ticks off.
    pub(super) fn adopt_rule(&self, progress: &mut Progress, now: i64) {
        let has_changed = match &progress.rule {
            Some(rule) => rule != self.rule_id,
            // Format 1 has no rule, but its last tick may be one that this rule would not give.
            None => {
                progress.last.is_some_and(|last| (self.rule)(last.saturating_sub(1)) != Some(last))
            }
        };
        progress.rule = Some(self.rule_id.to_owned());
        if has_changed {
            progress.changed_at = Some(now);
        }
    }

    /// Claims the tick that is due, if there is one and nobody else has it.
    pub(super) fn claim(&self, progress: &mut Progress, now: i64) -> Next {
        let fresh = |claim: Claim| Claim {
            holder: fastrand::u64(1..1 << 53),
            until: after(now, LEASE),
            ..claim
        };
        match progress.claim {
            Some(claim) if claim.until > now => return Next::Wait(claim.until.min(now + 250)),
            Some(claim) if claim.holder != 0 && claim.crashes >= MAX_CRASHES => {
                tracing::error!(target: crate::bus::LOG, schedule = self.name(), "a tick is given up, since each worker that ran it died");
                let error =
                    "each worker that ran it died; route its message to a transport".to_owned();
                (progress.done, progress.claim, progress.error) = (claim.tick, None, Some(error));
            }
            Some(claim) => {
                let crashes = claim.crashes + u32::from(claim.holder != 0);
                return Next::Run(*progress.claim.insert(fresh(Claim { crashes, ..claim })));
            }
            None => {}
        }
        let next = |time: i64| (self.rule)(time).unwrap_or(i64::MAX);
        let tick = match next(progress.start()) {
            first if first > now => return Next::Wait(first),
            first if self.missed == Missed::All => first,
            first => rules::latest(&self.rule, first, now),
        };
        if self.missed == Missed::None && now - tick > ((next(tick) - tick) / 10).clamp(500, 60_000)
        {
            progress.done = tick;
            return Next::Wait(next(tick));
        }
        Next::Run(*progress.claim.insert(fresh(Claim { tick, ..Claim::default() })))
    }
}
