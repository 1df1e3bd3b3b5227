//! A schedule's progress, which all workers share, and the choice of the next tick.
//!
//! The progress is one JSON value in shared state, and every change is a compare-and-swap.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Schedule, rules};
use crate::clock::later;
use crate::message::{BusError, ErrorKind};
use crate::registry::spec::Missed;

/// The length of the lease on a claimed tick, and so how long a dead worker delays the tick.
pub(super) const LEASE: Duration = Duration::from_secs(5);

/// A tick is given up after this many workers have died while running it.
const MAX_CRASHES: u32 = 10;

/// While a tick is claimed, other workers check this often whether it is done.
const CLAIM_POLL_MILLIS: i64 = 250;

/// Holder ids stay below this, so that every JSON reader keeps them exact.
const MAX_HOLDER: u64 = 1 << 53;

// With `missed = "none"`, a tick still runs if it is late by at most this fraction of its period,
// within these bounds.
const GRACE_DIVISOR: i64 = 10;
const MIN_GRACE_MILLIS: i64 = 500;
const MAX_GRACE_MILLIS: i64 = 60_000;

/// Stored data: fields may be added, with a default, and never change their meaning.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Progress {
    /// No tick up to this time is left to run.
    pub(super) done: i64,
    /// The last tick that was sent.
    pub(super) last: Option<i64>,
    pub(super) claim: Option<Claim>,
    /// The error of the latest attempt, if it failed.
    pub(super) error: Option<String>,
    /// The rule of the worker that started last.
    #[serde(skip_serializing_if = "Option::is_none")]
    rule: Option<String>,
    /// When the rule last changed. Missed ticks from before then are not run.
    #[serde(skip_serializing_if = "Option::is_none")]
    changed_at: Option<i64>,
}

impl Progress {
    /// The time after which the next tick lies.
    pub(super) fn start(&self) -> i64 {
        self.done.max(self.changed_at.unwrap_or(i64::MIN))
    }
}

/// A tick that a worker has claimed. The claim stays until the tick is sent or given up.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Claim {
    pub(super) tick: i64,
    /// A random number for each attempt, and 0 while the tick waits for a retry.
    pub(super) holder: u64,
    /// When the lease expires, or when the retry is due.
    pub(super) until: i64,
    pub(super) failures: u32,
    /// How many of the failures were outages or `Recoverable` errors, which use up no retry.
    pub(super) excused: u32,
    pub(super) crashes: u32,
}

/// What a worker should do next for a schedule.
pub(super) enum Next {
    Run(Claim),
    /// Nothing is to be done before this time.
    Wait(i64),
}

impl Schedule {
    /// Returns the stored text and the progress that it encodes. A schedule that no worker has seen
    /// yet begins at `now`.
    pub(super) async fn read(&self, now: i64) -> Result<(String, Progress), BusError> {
        let name = self.function.name.clone();
        let text =
            self.shared_state.schedule_progress(name).await.map_err(|error| self.failed(error))?;
        // Damaged progress is an error, since starting afresh would silently skip ticks.
        let progress = match text.as_str() {
            "" => Progress { done: now, ..Progress::default() },
            json => serde_json::from_str(json).map_err(|error| {
                self.failed(format!(
                    "it is damaged ({error}); delete it, or give the schedule another `name`"
                ))
            })?,
        };
        Ok((text, progress))
    }

    /// Applies `change` to the stored progress. `change` runs again if another worker wrote first.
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
            let name = self.function.name.clone();
            let new = serde_json::to_string(&progress).map_err(|error| self.failed(error))?;
            let new = crate::message::text::ascii_json(new);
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

    /// Records the rule of a worker that is starting. If the rule has changed, it applies from
    /// `now`.
    ///
    /// Running workers never do this, or two versions side by side would keep postponing each
    /// other's ticks.
    pub(super) fn adopt_rule(&self, progress: &mut Progress, now: i64) {
        let has_changed = match &progress.rule {
            Some(rule) => rule != self.rule_id,
            // Progress in format 1 stores no rule. The rule has changed if it would not have
            // produced the last tick.
            None => {
                progress.last.is_some_and(|last| (self.rule)(last.saturating_sub(1)) != Some(last))
            }
        };
        progress.rule = Some(self.rule_id.to_owned());
        if has_changed {
            progress.changed_at = Some(now);
        }
    }

    /// Claims the tick that is due, unless there is none or another worker holds it.
    pub(super) fn claim(&self, progress: &mut Progress, now: i64) -> Next {
        let fresh = |claim: Claim| Claim {
            holder: fastrand::u64(1..MAX_HOLDER),
            until: later(now, LEASE),
            ..claim
        };
        match progress.claim {
            Some(claim) if claim.until > now => {
                return Next::Wait(claim.until.min(now + CLAIM_POLL_MILLIS));
            }
            Some(claim) if claim.holder != 0 && claim.crashes >= MAX_CRASHES => {
                tracing::error!(target: crate::LOG, schedule = self.name(), "a tick is given up, since each worker that ran it died");
                let error =
                    "each worker that ran it died; route its message to a transport".to_owned();
                progress.done = claim.tick;
                progress.claim = None;
                progress.error = Some(error);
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
        if self.missed == Missed::None
            && now - tick
                > ((next(tick) - tick) / GRACE_DIVISOR).clamp(MIN_GRACE_MILLIS, MAX_GRACE_MILLIS)
        {
            progress.done = tick;
            return Next::Wait(next(tick));
        }
        Next::Run(*progress.claim.insert(fresh(Claim { tick, ..Claim::default() })))
    }
}
