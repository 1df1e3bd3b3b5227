//! The options of a topic, and what a service wants of it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use crate::codec::{self, Packet, Serializer, header};
use crate::message::text::printable;
use crate::transport::config::reader::OptionReader;
use crate::transport::units;

/// A subscription's name becomes part of the names of its delay queues, which AMQP limits to 255 bytes.
const MAX_NAME_LEN: usize = 64;

/// The options that name or shape a transport's own queue, besides the groups in brackets. A topic may
/// have fallen back on that transport's DSN, and must not follow them.
const QUEUE_OPTIONS: [&str; 10] = [
    "consumer",
    "delete_after_ack",
    "delete_after_reject",
    "group",
    "layout",
    "queue_name",
    "queues",
    "stream",
    "stream_max_entries",
    "table_name",
];
const QUEUE_OPTION_GROUPS: [&str; 4] = ["delay", "exchange", "queues", "symfony"];

#[derive(Clone, Default)]
pub(crate) struct TopicSettings {
    /// `None` in a program that only publishes.
    pub(crate) subscriber: Option<Subscriber>,
    /// The option `start=oldest`.
    pub(crate) starts_at_oldest: bool,
    /// `None` leaves the topic with the retention that another program has stored, or the default.
    pub(crate) retention: Option<Duration>,
}

impl TopicSettings {
    pub(crate) const DEFAULT_RETENTION: Duration = Duration::from_secs(7 * 24 * 60 * 60);

    /// Takes a topic's own options, and drops those that only a queue has.
    pub(crate) fn read(subscriber: Option<Subscriber>, options: &mut OptionReader) -> Self {
        options.ignore(&QUEUE_OPTIONS);
        options.ignore_groups(&QUEUE_OPTION_GROUPS);
        let is_oldest = |text: &str| match text.trim().to_ascii_lowercase().as_str() {
            "oldest" => Ok(true),
            "now" => Ok(false),
            _ => Err("it is either `now` or `oldest`".to_owned()),
        };
        Self {
            subscriber,
            starts_at_oldest: options.take(&["start"], is_oldest).unwrap_or(false),
            retention: options.take(&["retention"], retention),
        }
    }

    pub(crate) fn service(&self) -> Option<&str> {
        Some(&self.subscriber.as_ref()?.service)
    }
}

/// A bare number is refused, since a wrong guess at its unit would delete events.
fn retention(text: &str) -> Result<Duration, String> {
    match text.trim().parse::<f64>() {
        Ok(number) if number != 0.0 => Err("it needs a unit, as in `30d` or `12h`".to_owned()),
        _ => units::duration(text, units::SECONDS),
    }
}

/// A service, and the events of a topic that it subscribes to.
#[derive(Clone)]
pub(crate) struct Subscriber {
    pub(crate) service: String,
    /// Their names on the wire, with their aliases and the names that upcasters take.
    pub(crate) types: Arc<BTreeSet<&'static str>>,
    /// It may change a packet's `type`.
    pub(crate) serializer: Option<Arc<dyn Serializer>>,
}

impl Subscriber {
    /// Whether the packet is for a worker. One whose type cannot be told is, so that it ends in the
    /// failure store. So is one that a worker has tried, since another version of the service wanted it.
    pub(crate) fn wants(&self, packet: &Packet) -> bool {
        let is_wanted = |packet: &Packet| {
            packet.header(header::TYPE).is_none_or(|name| self.types.contains(name))
        };
        match &self.serializer {
            _ if packet.header(header::HISTORY).is_some() => true,
            None => is_wanted(packet),
            Some(serializer) => {
                codec::undo_serializer(packet, &**serializer).map_or(true, |it| is_wanted(&it))
            }
        }
    }
}

/// The name of a subscription's queue, which is stored data. Neither part can hold a `/`.
pub(crate) fn subscription_name(topic: &str, service: &str) -> String {
    format!("{topic}/{service}")
}

/// A service's name has no `.`, since RabbitMQ's queues `NAME.failed` and `NAME.returned` would be
/// another service's.
pub(crate) fn check_service_name(name: &str) -> Result<(), String> {
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    if is_plain && (1..=MAX_NAME_LEN).contains(&name.len()) {
        return Ok(());
    }
    Err(format!(
        "`{}` cannot be a service's name; use 1 to {MAX_NAME_LEN} letters, digits, `-` and `_`",
        printable(name)
    ))
}
