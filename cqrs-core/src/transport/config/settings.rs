//! The settings that every transport has, whatever its back end.

use std::sync::Arc;
use std::time::Duration;

use super::reader::{OptionReader, name};
use super::symfony::SymfonyOptions;
use super::units::{self, MILLISECONDS, SECONDS};
use crate::codec::{Limits, Serializer};
use crate::transport::topic::{TopicSettings, subscription_name};
use crate::transport::{KeyLimits, RateLimit, RetryOverrides, RetryPolicy};

const DEFAULT_LEASE: Duration = Duration::from_secs(60);
const MIN_LEASE: Duration = Duration::from_millis(100);

/// Symfony Messenger's default for `redeliver_timeout`, which applies with `layout=symfony`.
const SYMFONY_LEASE: Duration = Duration::from_secs(3600);

/// Decoding recurses, so `max_json_depth` has to stay within a thread's stack.
const MAX_JSON_DEPTH: usize = 512;

const DEFAULT_MAX_ERROR_SIZE: usize = 4096;

/// A transport's parsed options. Its back end may adjust them when it is opened.
pub(crate) struct Settings {
    /// The transport's name.
    pub(crate) transport: String,
    /// The workflow whose wake-ups it carries. Such a queue takes no other message.
    pub(crate) workflow: Option<&'static str>,
    /// Set if the transport is a topic. Its queue is then this service's subscription.
    pub(crate) topic: Option<TopicSettings>,
    pub(crate) queue_name: String,
    /// Whether the option `queue_name` is set.
    has_explicit_queue_name: bool,
    /// On a back end where several readers each get a copy of a message: the Redis groups or AMQP
    /// queues whose copies this transport consumes.
    pub(crate) readers: Option<Vec<String>>,
    /// Whether the DSN names the `readers`, as it does in a program with a group or a queue of its
    /// own.
    pub(crate) names_readers: bool,
    /// Whether the DSN has `layout=symfony`.
    pub(crate) is_symfony: bool,
    pub(crate) symfony: SymfonyOptions,
    pub(crate) retry_policy: RetryPolicy,
    pub(crate) rate_limit: Option<RateLimit>,
    pub(crate) key_limits: KeyLimits,
    pub(crate) lease: Duration,
    pub(crate) has_explicit_lease: bool,
    /// Whether whatever holds up a renewal also extends the lease, as a unit of work on SQLite does.
    pub(crate) extends_stalled_leases: bool,
    /// How often an idle worker polls. `None` leaves the choice to the back end, or else to the
    /// worker.
    pub(crate) poll_interval: Option<Duration>,
    pub(crate) failure_transport: Option<String>,
    /// Whether the back end has chosen the `failure_transport`, which is then in the app's
    /// database.
    pub(crate) fails_into_database: bool,
    pub(crate) auto_setup: bool,
    pub(crate) limits: Limits,
    /// `max_message_size`, if it is given.
    pub(crate) explicit_max_size: Option<usize>,
    pub(crate) serializer: Option<Arc<dyn Serializer>>,
    pub(crate) max_error_size: usize,
}

impl Settings {
    pub(crate) fn read(transport: &str, options: &mut OptionReader) -> Self {
        let defaults = Limits::default();
        let queue_name = options.take(&["queue_name"], name);
        let is_symfony = options.take(&["layout"], is_symfony).unwrap_or(false);
        let lease = options.take(&["redeliver_timeout"], |text| at_least(text, SECONDS, MIN_LEASE));
        let explicit_max_size = options.take(&["max_message_size"], units::size);
        Self {
            transport: transport.to_owned(),
            workflow: None,
            topic: None,
            has_explicit_queue_name: queue_name.is_some(),
            queue_name: queue_name.unwrap_or_else(|| transport.to_owned()),
            readers: None,
            names_readers: false,
            is_symfony,
            symfony: SymfonyOptions::read(is_symfony, options),
            retry_policy: RetryPolicy::default().with(&RetryOverrides::read(options)),
            rate_limit: options.take(&["rate_limit"], units::rate),
            key_limits: KeyLimits {
                concurrency: options
                    .take(&["concurrency_per_key"], |text| units::number(text, 1..=u32::MAX)),
                rate: options.take(&["rate_limit_per_key"], units::rate),
            },
            lease: lease.unwrap_or(if is_symfony { SYMFONY_LEASE } else { DEFAULT_LEASE }),
            has_explicit_lease: lease.is_some(),
            extends_stalled_leases: false,
            poll_interval: options
                .take(&["poll_interval"], |text| at_least(text, MILLISECONDS, MILLISECONDS)),
            failure_transport: options
                .take(&["failure_transport"], name)
                .filter(|other| other != transport),
            fails_into_database: false,
            explicit_max_size,
            serializer: None,
            auto_setup: options.take(&["auto_setup"], units::switch).unwrap_or(true),
            limits: Limits {
                size: explicit_max_size.unwrap_or(defaults.size),
                depth: options
                    .take(&["max_json_depth"], |text| units::number(text, 2..=MAX_JSON_DEPTH))
                    .unwrap_or(defaults.depth),
            },
            max_error_size: options
                .take(&["max_error_size"], units::size)
                .unwrap_or(DEFAULT_MAX_ERROR_SIZE),
        }
    }

    /// Makes these the settings of a topic. The service is its reader, as a group is on Redis.
    pub(crate) fn set_topic(&mut self, topic: TopicSettings) {
        if let Some(service) = topic.service() {
            self.queue_name = subscription_name(&self.transport, service);
            self.readers = Some(vec![service.to_owned()]);
        }
        self.topic = Some(topic);
    }

    /// Whether the transport is a topic to which this program does not subscribe.
    pub(crate) fn only_publishes(&self) -> bool {
        self.topic.as_ref().is_some_and(|topic| topic.subscriber.is_none())
    }

    /// The groups or queues whose copies this transport consumes. Empty on a back end that gives
    /// each message to one reader.
    pub(crate) fn readers(&self) -> &[String] {
        self.readers.as_deref().unwrap_or_default()
    }

    /// Whether this is a topic, and `reader` is a service other than this program's.
    pub(crate) fn is_other_service(&self, reader: Option<&str>) -> bool {
        self.topic.as_ref().is_some_and(|topic| reader.is_some() && reader != topic.service())
    }

    /// Whether a message counts against a rate limit when it is fetched, and so has to start at once.
    pub(crate) fn is_rate_limited(&self) -> bool {
        self.rate_limit.is_some() || self.key_limits.rate.is_some()
    }

    /// Decides the queue's name. `named` is the name in the back end's own option or in the DSN's
    /// path, and wins over `queue_name`.
    pub(crate) fn resolve_queue_name(&mut self, named: Option<String>, symfony_default: &str) {
        let default = || {
            (self.is_symfony && !self.has_explicit_queue_name).then(|| symfony_default.to_owned())
        };
        if let Some(name) = named.or_else(default) {
            self.queue_name = name;
        }
    }
}

fn at_least(text: &str, default_unit: Duration, min: Duration) -> Result<Duration, String> {
    let value = units::duration(text, default_unit)?;
    if value < min { Err(format!("it must be at least {min:?}")) } else { Ok(value) }
}

fn is_symfony(layout: &str) -> Result<bool, String> {
    match layout.trim().to_ascii_lowercase().as_str() {
        "symfony" => Ok(true),
        "native" => Ok(false),
        _ => Err("it is either `symfony` or `native`".to_owned()),
    }
}
