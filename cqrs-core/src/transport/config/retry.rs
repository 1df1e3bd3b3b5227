//! The retry policy: how often and how soon a failed message is tried again.

use std::time::Duration;

use super::reader::OptionReader;
use super::units::{self, MILLISECONDS, SECONDS};
use crate::backoff::Backoff;

/// The longest delay unless `retry_max_delay` is set, or `retry_delay` is longer.
const DEFAULT_MAX_DELAY: Duration = Duration::from_secs(3600);

/// The retry options that a DSN, or a handler's attribute, has set.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RetryOverrides {
    max_retries: Option<u32>,
    delay: Option<Duration>,
    multiplier: Option<f64>,
    max_delay: Option<Duration>,
    jitter: Option<f64>,
}

impl RetryOverrides {
    pub(crate) fn read(options: &mut OptionReader) -> Self {
        let millis = |text: &str| units::duration(text, MILLISECONDS);
        Self {
            max_retries: options.take(&["max_retries", "retry_strategy[max_retries]"], |text| {
                units::number(text, 0..=u32::MAX)
            }),
            delay: options.take(&["retry_delay", "retry_strategy[delay]"], millis),
            multiplier: options.take(&["retry_multiplier", "retry_strategy[multiplier]"], |text| {
                units::number(text, 1.0..=1000.0)
            }),
            max_delay: options.take(&["retry_max_delay", "retry_strategy[max_delay]"], millis),
            jitter: options.take(&["retry_jitter", "retry_strategy[jitter]"], |text| {
                units::number(text, 0.0..=1.0)
            }),
        }
    }

    /// Parses the retry options of a handler's attribute. Fails with all errors in them.
    pub(crate) fn parse(given: &[(&str, &str)]) -> Result<Self, Vec<String>> {
        let mut options = OptionReader::new(
            given.iter().map(|(name, value)| ((*name).to_owned(), (*value).to_owned())).collect(),
        );
        let overrides = Self::read(&mut options);
        let faults = options.finish();
        if faults.is_empty() { Ok(overrides) } else { Err(faults) }
    }
}

/// A limit on retries, and an exponential backoff between them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RetryPolicy {
    pub(crate) max_retries: u32,
    delay: Duration,
    multiplier: f64,
    max_delay: Option<Duration>,
    jitter: f64,
}

impl Default for RetryPolicy {
    fn default() -> Self {
        Self { max_retries: 3, delay: SECONDS, multiplier: 2.0, max_delay: None, jitter: 0.1 }
    }
}

impl RetryPolicy {
    /// This policy, with each value that `overrides` sets replaced.
    pub(crate) fn with(self, overrides: &RetryOverrides) -> Self {
        Self {
            max_retries: overrides.max_retries.unwrap_or(self.max_retries),
            delay: overrides.delay.unwrap_or(self.delay),
            multiplier: overrides.multiplier.unwrap_or(self.multiplier),
            max_delay: overrides.max_delay.or(self.max_delay),
            jitter: overrides.jitter.unwrap_or(self.jitter),
        }
    }

    /// The delay after `failures` failures, counted from 1.
    pub(crate) fn delay(&self, failures: u32) -> Duration {
        let max_delay = match self.max_delay {
            Some(Duration::ZERO) => units::MAX_DURATION,
            Some(max_delay) => max_delay,
            None => self.delay.max(DEFAULT_MAX_DELAY),
        };
        Backoff::new(self.delay, max_delay)
            .with_multiplier(self.multiplier)
            .with_jitter(self.jitter)
            .delay(failures)
    }
}
