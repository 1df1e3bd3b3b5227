//! The options of a transport, from its DSN and from code.

use std::fmt;
use std::time::Duration;

use super::units::{self, MILLISECONDS, SECONDS};
use super::{Backoff, Overrides, Rate};
use crate::codec::Limits;
use crate::message::text::{printable, suggest};

/// Options for a transport, set in code. They beat those in its DSN.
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
    /// No options.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets any option by its name, spelt as in a DSN. `build()` checks it.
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

    /// The transport that takes failed messages. Default: the back end's own failure store.
    pub fn failure_transport(self, name: &str) -> Self {
        self.set("failure_transport", name)
    }

    /// Lets all workers together start at most `count` messages in any stretch of `period`.
    pub fn rate_limit(self, count: u32, period: Duration) -> Self {
        self.set("rate_limit", format!("{count}/{}", humantime::format_duration(period)))
    }

    /// Whether missing tables are created on first use. Default: true.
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

/// The options that every transport has.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) queue_name: String,
    pub(crate) backoff: Backoff,
    pub(crate) rate_limit: Option<Rate>,
    pub(crate) lease: Duration,
    /// `None` leaves it to the back end, or else the worker.
    pub(crate) poll_interval: Option<Duration>,
    pub(crate) failure_transport: Option<String>,
    pub(crate) auto_setup: bool,
    pub(crate) limits: Limits,
    pub(crate) max_error_size: usize,
}

impl Settings {
    pub(super) fn read(transport: &str, options: &mut Reader) -> Self {
        let defaults: Limits = Limits::default();
        Self {
            queue_name: options.take(&["queue_name"], name).unwrap_or_else(|| transport.to_owned()),
            backoff: Backoff::default().with(&Overrides::read(options)),
            rate_limit: options.take(&["rate_limit"], units::rate),
            lease: options
                .take(&["redeliver_timeout"], |text| at_least(text, SECONDS, 100 * MILLISECONDS))
                .unwrap_or(60 * SECONDS),
            poll_interval: options
                .take(&["poll_interval"], |text| at_least(text, MILLISECONDS, MILLISECONDS)),
            failure_transport: options
                .take(&["failure_transport"], name)
                .filter(|other| other != transport),
            auto_setup: options.take(&["auto_setup"], units::switch).unwrap_or(true),
            limits: Limits {
                size: options.take(&["max_message_size"], units::size).unwrap_or(defaults.size),
                // Decoding recurses, so the limit has to stay within a thread's stack.
                depth: options
                    .take(&["max_json_depth"], |text| units::number(text, 2..=512))
                    .unwrap_or(defaults.depth),
            },
            max_error_size: options.take(&["max_error_size"], units::size).unwrap_or(4096),
        }
    }
}

fn at_least(text: &str, bare: Duration, least: Duration) -> Result<Duration, String> {
    let value: Duration = units::duration(text, bare)?;
    if value < least { Err(format!("it must be at least {least:?}")) } else { Ok(value) }
}

fn name(text: &str) -> Result<String, String> {
    if text.is_empty() { Err("it needs a name".to_owned()) } else { Ok(text.to_owned()) }
}

/// Hands out options by name, and gathers all that is wrong with them.
pub(super) struct Reader {
    given: Vec<(String, String)>,
    known: Vec<&'static str>,
    faults: Vec<String>,
}

impl Reader {
    /// Of two values for one option, the later wins.
    pub(super) fn new(given: Vec<(String, String)>) -> Self {
        Self { given, known: Vec::new(), faults: Vec::new() }
    }

    /// Reads the option with these spellings, our own first.
    pub(super) fn take<T>(
        &mut self,
        names: &[&'static str],
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        self.known.extend(names.first());
        let (name, value) =
            self.given.extract_if(.., |(name, _)| names.contains(&name.as_str())).last()?;
        parse(&value).map_err(|why| self.faults.push(format!("option `{name}`: {why}"))).ok()
    }

    /// Accepts options of Symfony Messenger that have no meaning on this back end.
    pub(super) fn ignore(&mut self, names: &[&str]) {
        self.given.retain(|(name, _)| !names.contains(&name.as_str()));
    }

    /// The faults so far, for options of which only some can be read.
    pub(super) fn abandon(self) -> Vec<String> {
        self.faults
    }

    /// All faults, with one for each option that nobody took.
    pub(super) fn finish(mut self) -> Vec<String> {
        for (name, _) in &self.given {
            let hint: String = suggest(name, self.known.iter().copied());
            self.faults.push(format!("unknown option `{}`; {hint}", printable(name)));
        }
        self.faults
    }
}
