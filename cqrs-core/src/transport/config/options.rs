//! [`TransportOptions`], the builder with which code sets a transport's options.

use std::fmt;
use std::time::Duration;

/// Options for a transport, set in code. They override the options in its DSN.
///
/// ```
/// use std::time::Duration;
/// use cqrs_core::{App, TransportOptions};
///
/// let options = TransportOptions::new().max_retries(5).retry_delay(Duration::from_secs(10));
/// App::builder().transport("mail", "in-memory://").transport_options("mail", options).build()?;
/// # Ok::<(), cqrs_core::BuildError>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct TransportOptions(pub(crate) Vec<(String, String)>);

impl TransportOptions {
    /// Creates an empty set of options.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets any option by its name, spelt as in a DSN. `build()` reports an unknown name or an
    /// invalid value.
    pub fn set(mut self, name: impl Into<String>, value: impl ToString) -> Self {
        self.0.push((name.into(), value.to_string()));
        self
    }

    /// How often a failed message is tried again before it goes to the failure store. Default: 3.
    pub fn max_retries(self, retries: u32) -> Self {
        self.set("max_retries", retries)
    }

    /// The wait before the first retry. Default: 1 s.
    pub fn retry_delay(self, delay: Duration) -> Self {
        self.set("retry_delay", humantime::format_duration(delay))
    }

    /// The factor by which each wait exceeds the last. Default: 2.
    pub fn retry_multiplier(self, factor: f64) -> Self {
        self.set("retry_multiplier", factor)
    }

    /// The longest wait, or zero for no ceiling. Default: 1 h, or `retry_delay` if that is longer.
    pub fn retry_max_delay(self, ceiling: Duration) -> Self {
        self.set("retry_max_delay", humantime::format_duration(ceiling))
    }

    /// The share, from 0 to 1, by which a wait is made longer or shorter at random. Default: 0.1.
    pub fn retry_jitter(self, share: f64) -> Self {
        self.set("retry_jitter", share)
    }

    /// The length of a lease: how long a dead worker's messages stay out of reach. Default: 60 s.
    pub fn redeliver_timeout(self, lease: Duration) -> Self {
        self.set("redeliver_timeout", humantime::format_duration(lease))
    }

    /// The transport that takes failed messages, as a dead-letter queue. Default: the back end's
    /// own failure store.
    #[doc(alias("dead_letter_queue", "dlq"))]
    pub fn failure_transport(self, name: &str) -> Self {
        self.set("failure_transport", name)
    }

    /// Lets all workers together start at most `count` messages in any stretch of `period`.
    pub fn rate_limit(self, count: u32, period: Duration) -> Self {
        self.set("rate_limit", format!("{count}/{}", humantime::format_duration(period)))
    }

    /// Lets all workers together hold at most this many messages with one
    /// [`FairnessKey`](crate::jobs::FairnessKey). Only the three databases and memory can do that.
    pub fn concurrency_per_key(self, messages: u32) -> Self {
        self.set("concurrency_per_key", messages)
    }

    /// Like [`rate_limit`](Self::rate_limit), for each [`FairnessKey`](crate::jobs::FairnessKey).
    /// Only the three databases and memory can do that.
    pub fn rate_limit_per_key(self, count: u32, period: Duration) -> Self {
        self.set("rate_limit_per_key", format!("{count}/{}", humantime::format_duration(period)))
    }

    /// Makes a new subscription to a [topic](crate::topics) begin at the oldest event that the topic has kept,
    /// as `start=oldest` does. Default: it gets what is published after its creation.
    pub fn start_at_oldest(self) -> Self {
        self.set("start", "oldest")
    }

    /// How long a [topic](crate::topics) keeps the events that all its subscriptions have got. The topic stores
    /// this for all its programs, so let one of them set it. Default: 7 days.
    pub fn retention(self, time: Duration) -> Self {
        self.set("retention", humantime::format_duration(time))
    }

    /// Whether missing tables, queues and groups are created on first use. Default: true.
    pub fn auto_setup(self, enabled: bool) -> Self {
        self.set("auto_setup", enabled)
    }
}

impl fmt::Debug for TransportOptions {
    /// Shows names only, since a value may be a password.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.iter().map(|(name, _)| name)).finish()
    }
}
