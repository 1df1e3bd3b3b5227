//! The arithmetic of a sliding-window rate limit, which all stores share.
//!
//! Each message takes a permit, which expires one period later. A store records how many permits
//! expire at which millisecond, and computes the [`Quota`] from the ones that are still in use.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Expiry times are rounded up to this fraction of the period, so that a bucket needs about this
/// many entries whatever its count. Redis's `acquire.lua` rounds in the same way.
const SLOTS_PER_PERIOD: u64 = 100;

/// At most `count` messages in any stretch of `period`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RateLimit {
    pub(crate) count: u32,
    pub(crate) period: Duration,
}

impl RateLimit {
    /// When a permit that is taken at `now` expires. Both times are in milliseconds.
    pub(crate) fn expires_at(self, now: u64) -> u64 {
        let period = self.period.as_millis() as u64;
        (now + period + 1).next_multiple_of((period / SLOTS_PER_PERIOD).max(1))
    }

    /// Answers a request for `wanted` permits, given how many are `in_use`, and how long it is
    /// until the oldest of those expires.
    pub(crate) fn quota(self, wanted: u32, in_use: u64, next_expiry: Option<Duration>) -> Quota {
        let left = u64::from(self.count).saturating_sub(in_use) as u32;
        Quota {
            granted: wanted.min(left),
            left: left.saturating_sub(wanted),
            next_in: next_expiry.unwrap_or(self.period),
        }
    }
}

/// A rate limit's answer to a request for permits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Quota {
    pub(crate) granted: u32,
    /// The permits that are still available after this request.
    pub(crate) left: u32,
    /// How long it is until more permits become available.
    pub(crate) next_in: Duration,
}

/// The permits of one rate limit that are in use: how many expire at each millisecond. As JSON, it
/// is stored data.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct PermitLog(BTreeMap<u64, u32>);

impl PermitLog {
    /// Takes up to `wanted` permits at `now`. With 0 it only reports the quota.
    pub(crate) fn acquire(&mut self, limit: RateLimit, wanted: u32, now: u64) -> Quota {
        self.0.retain(|expiry, _| *expiry > now);
        let next_expiry = self.0.keys().next().map(|expiry| Duration::from_millis(expiry - now));
        let quota = limit.quota(wanted, self.0.values().copied().map(u64::from).sum(), next_expiry);
        if quota.granted > 0 {
            *self.0.entry(limit.expires_at(now)).or_default() += quota.granted;
        }
        quota
    }

    /// When the last permit expires, if that is after `now`.
    pub(crate) fn in_use_until(&self, now: u64) -> Option<u64> {
        self.0.keys().next_back().copied().filter(|expiry| *expiry > now)
    }
}
