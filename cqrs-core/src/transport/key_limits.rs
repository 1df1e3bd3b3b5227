//! The limits that hold for each fairness key, and what they allow a key at one moment.

use std::time::Duration;

use super::{PermitLog, RateLimit};

/// The options `concurrency_per_key` and `rate_limit_per_key`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct KeyLimits {
    pub(crate) concurrency: Option<u32>,
    pub(crate) rate: Option<RateLimit>,
}

impl KeyLimits {
    pub(crate) fn are_set(&self) -> bool {
        *self != Self::default()
    }

    /// How many more of a key's messages may be leased, while `leased` of them are.
    pub(crate) fn free_slots(&self, leased: usize) -> usize {
        self.concurrency.map_or(usize::MAX, |limit| (limit as usize).saturating_sub(leased))
    }

    /// How many more of a key's messages may start at `now`, by its rate.
    pub(crate) fn free_permits(&self, permits: &mut PermitLog, now: u64) -> usize {
        self.rate.map_or(usize::MAX, |rate| permits.acquire(rate, 0, now).left as usize)
    }

    /// Counts `messages` against a key's rate. If that is used up, returns how long the key has to wait.
    pub(crate) fn spend(
        &self,
        permits: &mut PermitLog,
        messages: usize,
        now: u64,
    ) -> Option<Duration> {
        let quota = permits.acquire(self.rate?, messages.try_into().unwrap_or(u32::MAX), now);
        (quota.left == 0).then_some(quota.next_in)
    }
}
