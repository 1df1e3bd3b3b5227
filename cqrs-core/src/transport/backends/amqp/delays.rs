//! Delays messages without a plug-in, and with a bounded number of queues.
//!
//! A delay is counted in units, and written in binary. Level `n` is a queue that keeps each message
//! for `2^n` units, behind an exchange that lets in those with that bit, and passes the others
//! down. All messages in a queue wait equally long, so none holds up another. The queues never
//! expire. Below level 0 is the exit, which leads to one named queue or else to the transport's
//! exchange.
//!
//! A queue expires only its first message, and since RabbitMQ 4 a quorum queue puts messages with a
//! high priority first. So those have a second queue at each level: see [`Lane`].

use std::time::Duration;

use lapin::options::{ExchangeDeclareOptions, QueueBindOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{Channel, ExchangeKind};

use super::fields::{argument, short_string, table, text};
use super::topology::{QUEUE_TYPE, unknown, words};
use crate::transport::config::reader::OptionReader;

const UNIT_MILLIS: u64 = 64;
pub(super) const LEVELS: u32 = 33;

/// The longest time to live that the server takes.
pub(super) const MAX_DELAY: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// The prefix of the headers that route a message through the levels. It cannot be `x-`, since a
/// `headers` exchange ignores those.
pub(super) const PREFIX: &str = "cqrs-delay-";
const TARGET: &str = "cqrs-delay-to";

/// The lowest priority that a quorum queue treats as high.
const MIN_HIGH_PRIORITY: u8 = 5;

/// A queue at each level, for messages that cannot overtake each other.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Lane {
    Normal,
    High,
}

impl Lane {
    fn suffix(self) -> &'static str {
        match self {
            Self::Normal => "",
            Self::High => "_high",
        }
    }

    /// The header that leads a message into this lane's queue at `level`.
    fn header(self, level: u32) -> String {
        format!("{PREFIX}{level}{}", self.suffix())
    }
}

pub(super) struct Delays {
    /// The transport's exchange.
    exchange: String,
    /// The prefix of the names of the levels' exchanges.
    prefix: String,
    /// The pattern for the names of the levels' queues, in which `%delay%` is still to be replaced.
    pattern: String,
    arguments: FieldTable,
}

impl Delays {
    /// Reads the options in `delay[..]`. `queue` tells apart the transports that share an exchange.
    pub(super) fn read(
        exchange: &str,
        queue: &str,
        options: &mut OptionReader,
    ) -> Result<Self, String> {
        const OURS: [&str; 5] = [
            "x-expires",
            "x-message-ttl",
            "x-dead-letter-exchange",
            "x-dead-letter-routing-key",
            "x-overflow",
        ];
        let mut prefix = "delays".to_owned();
        let mut pattern = "delay_%exchange_name%_%routing_key%_%delay%".to_owned();
        let mut arguments = table([(QUEUE_TYPE, text("quorum"))]);
        for (path, value) in options.group("delay") {
            let read = match &words(&path)[..] {
                ["exchange_name"] => {
                    prefix = value;
                    Ok(())
                }
                ["queue_name_pattern"] if value.contains("%delay%") => {
                    pattern = value;
                    Ok(())
                }
                ["queue_name_pattern"] => {
                    Err("it needs `%delay%` in it, written `%25delay%25` in a DSN".to_owned())
                }
                ["arguments", name] if OURS.contains(name) => {
                    Err("it could lose delayed messages; remove it".to_owned())
                }
                ["arguments", name] => argument(&mut arguments, name, &value),
                ["daily_delay_queues"] => Ok(()),
                other => Err(unknown(other, &["exchange_name", "queue_name_pattern", "arguments"])),
            };
            read.unwrap_or_else(|why| options.refuse("delay", &path, &why));
        }
        arguments.insert("x-overflow".into(), text("reject-publish"));
        if arguments.inner().get(QUEUE_TYPE) == Some(&text("quorum")) {
            // A message leaves its level only once the next queue has confirmed it.
            arguments.insert("x-dead-letter-strategy".into(), text("at-least-once"));
        }
        let delays = Self {
            exchange: exchange.to_owned(),
            prefix: format!("{prefix}.{exchange}.{queue}"),
            pattern: pattern.replace("%exchange_name%", exchange).replace("%routing_key%", queue),
            arguments,
        };
        short_string(&delays.queue(Lane::Normal, LEVELS))
            .and(short_string(&delays.entrance(Some(LEVELS))))?;
        Ok(delays)
    }

    pub(super) fn queue(&self, lane: Lane, level: u32) -> String {
        self.pattern.replace("%delay%", &format!("{}{}", UNIT_MILLIS << level, lane.suffix()))
    }

    /// The names of all queues that delays may have declared.
    pub(super) fn queues(&self) -> Vec<String> {
        let levels =
            |lane: &Lane| (0..LEVELS).map(|level| self.queue(*lane, level)).collect::<Vec<_>>();
        self.lanes().iter().flat_map(levels).collect()
    }

    /// The same for their exchanges.
    pub(super) fn exchanges(&self) -> Vec<String> {
        (0..LEVELS).map(Some).chain([None]).map(|level| self.entrance(level)).collect()
    }

    /// The lanes in use. A classic queue ignores priorities, and so needs no second one. Nor is
    /// there a second if its names would be too long.
    pub(super) fn lanes(&self) -> &'static [Lane] {
        let is_quorum = self.arguments.inner().get(QUEUE_TYPE) == Some(&text("quorum"));
        match is_quorum && short_string(&self.queue(Lane::High, LEVELS)).is_ok() {
            true => &[Lane::Normal, Lane::High],
            false => &[Lane::Normal],
        }
    }

    pub(super) fn lane(&self, priority: Option<u8>) -> Lane {
        let is_high = priority >= Some(MIN_HIGH_PRIORITY) && self.lanes().contains(&Lane::High);
        if is_high { Lane::High } else { Lane::Normal }
    }

    /// The exchange of a level, or the exit.
    pub(super) fn entrance(&self, level: Option<u32>) -> String {
        format!("{}.{}", self.prefix, level.map_or(0, |level| UNIT_MILLIS << level))
    }

    /// Adds the headers that route a message through the levels for `delay`, and then to `target`.
    /// Returns the level at which the message enters.
    pub(super) fn add_routing_headers(
        headers: &mut FieldTable,
        lane: Lane,
        delay: Duration,
        target: Option<&str>,
    ) -> u32 {
        let units = (delay.min(MAX_DELAY).as_nanos().div_ceil(u128::from(UNIT_MILLIS) * 1_000_000)
            as u64)
            .max(1);
        for level in (0..LEVELS).filter(|level| units >> level & 1 == 1) {
            headers.insert(lane.header(level).into(), text("1"));
        }
        if let Some(queue) = target {
            headers.insert(TARGET.into(), text(queue));
        }
        units.ilog2()
    }

    pub(super) async fn declare_exit(&self, channel: &Channel) -> lapin::Result<()> {
        declare_exchange(channel, &self.entrance(None), &self.exchange).await
    }

    /// Binds `queue` to the exit.
    pub(super) async fn declare_target(&self, channel: &Channel, queue: &str) -> lapin::Result<()> {
        bind(channel, queue, &self.entrance(None), TARGET, queue).await
    }

    /// Declares one level. The levels below it and the exit have to exist already.
    pub(super) async fn declare_level(
        &self,
        channel: &Channel,
        lane: Lane,
        level: u32,
    ) -> lapin::Result<()> {
        let queue = self.queue(lane, level);
        let below = self.entrance(level.checked_sub(1));
        let mut arguments = self.arguments.clone();
        arguments.insert(
            "x-message-ttl".into(),
            AMQPValue::LongLongInt((UNIT_MILLIS << level).cast_signed()),
        );
        arguments.insert("x-dead-letter-exchange".into(), text(&below));
        channel
            .queue_declare(queue.as_str().into(), QueueDeclareOptions::durable(), arguments)
            .await?;
        let entrance = self.entrance(Some(level));
        declare_exchange(channel, &entrance, &below).await?;
        bind(channel, &queue, &entrance, &lane.header(level), "1").await
    }
}

/// Declares a `headers` exchange. A message that matches no binding goes to `otherwise`, unless
/// that is the default exchange.
async fn declare_exchange(channel: &Channel, name: &str, otherwise: &str) -> lapin::Result<()> {
    let options = ExchangeDeclareOptions { durable: true, ..Default::default() };
    let arguments = table((!otherwise.is_empty()).then(|| ("alternate-exchange", text(otherwise))));
    channel.exchange_declare(name.into(), ExchangeKind::Headers, options, arguments).await
}

async fn bind(
    channel: &Channel,
    queue: &str,
    exchange: &str,
    header: &str,
    value: &str,
) -> lapin::Result<()> {
    let arguments = table([("x-match", text("all")), (header, text(value))]);
    channel
        .queue_bind(
            queue.into(),
            exchange.into(),
            ShortString::default(),
            QueueBindOptions::default(),
            arguments,
        )
        .await
}
