//! Reads the exchange and the queues that a DSN describes, and declares them.

use lapin::options::{ExchangeDeclareOptions, QueueBindOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{BasicProperties, Channel, ExchangeKind};

use super::bindings;
use super::delays::Delays;
use super::fields::{argument, short_string, table, text};
use super::message::PERSISTENT;
use crate::message::text::{clip, printable, suggest};
use crate::transport::config::reader::OptionReader;
use crate::transport::topic::subscription_name;
use crate::transport::{Settings, Shelf, units};

/// Leaves room for the suffixes of a queue's companions, such as `.returned`.
const MAX_QUEUE_NAME_LEN: usize = 240;

/// The bits of `flags`, as PHP's extension has them.
const DURABLE: u32 = 2;
const PASSIVE: u32 = 4;
const AUTO_DELETE: u32 = 16;

pub(super) const QUEUE_TYPE: &str = "x-queue-type";

pub(super) struct Topology {
    /// Empty for the default exchange.
    pub(super) exchange: String,
    kind: String,
    flags: u32,
    arguments: FieldTable,
    pub(super) routing_key: String,
    pub(super) queues: Vec<QueueConfig>,
    /// Whether the DSN lists the queues, and does not leave the one queue to its default name.
    pub(super) names_queues: bool,
    pub(super) delays: Delays,
    /// Whether each queue has a `.returned` companion. Not with `layout=symfony`, since Symfony's
    /// workers would not read it.
    has_returned: bool,
    pub(super) auto_setup: bool,
    /// Whether the exchange is a topic. Its one queue, if it has any, is then a subscription.
    pub(super) is_topic: bool,
    /// The service of that subscription.
    service: Option<String>,
    /// Locked during declarations. Of two connections that create a quorum queue at once, one gets
    /// its reply before the queue runs.
    declaring: tokio::sync::Mutex<()>,
}

#[derive(Default)]
pub(super) struct QueueConfig {
    pub(super) name: String,
    flags: Option<u32>,
    arguments: FieldTable,
    binding_keys: Vec<String>,
    binding_arguments: FieldTable,
}

impl Topology {
    pub(super) fn read(settings: &Settings, options: &mut OptionReader) -> Result<Self, String> {
        let mut exchange = settings.queue_name.clone();
        let mut kind = "fanout".to_owned();
        let mut flags = DURABLE;
        let mut arguments = FieldTable::default();
        let mut routing_key = None;
        for (path, value) in options.group("exchange") {
            let read = match &words(&path)[..] {
                ["name"] => {
                    exchange = value;
                    Ok(())
                }
                ["type"] => short_string(&value).map(|_| kind = value),
                ["flags"] => units::number(&value, 0..=u32::MAX).map(|bits| flags = bits),
                ["default_publish_routing_key"] => {
                    short_string(&value).map(|_| routing_key = Some(value))
                }
                ["arguments", name] => argument(&mut arguments, name, &value),
                other => Err(unknown(
                    other,
                    &["name", "type", "flags", "default_publish_routing_key", "arguments"],
                )),
            };
            read.unwrap_or_else(|why| options.refuse("exchange", &path, &why));
        }
        short_string(&exchange)?;

        let mut queues = read_queues(options);
        let names_queues = !queues.is_empty();
        let has_none = |text: &str| match text {
            "" | "[]" | "false" | "0" => Ok(()),
            _ => Err("write `queues[NAME]` for each, or `queues=` for none".to_owned()),
        };
        if options.take(&["queues"], has_none).is_none() && queues.is_empty() {
            queues
                .push(QueueConfig { name: settings.queue_name.clone(), ..QueueConfig::default() });
        }
        if let Some(queue) = queues
            .iter()
            .find(|queue| queue.name.is_empty() || queue.name.len() > MAX_QUEUE_NAME_LEN)
        {
            return Err(format!(
                "`{}` cannot be a queue's name; use 1 to {MAX_QUEUE_NAME_LEN} bytes",
                printable(&clip(&queue.name, 40))
            ));
        }
        let first = queues.first().map_or("", |queue| &queue.name);
        Ok(Self {
            delays: Delays::read(&exchange, first, options)?,
            routing_key: routing_key.unwrap_or_else(|| {
                if exchange.is_empty() { first.to_owned() } else { String::new() }
            }),
            has_returned: !settings.is_symfony,
            auto_setup: settings.auto_setup,
            is_topic: false,
            service: None,
            declaring: Default::default(),
            exchange,
            kind,
            flags,
            arguments,
            queues,
            names_queues,
        })
    }

    /// A topic's exchange, with the queue of one service's subscription, or without any.
    pub(super) fn of_topic(
        topic: &str,
        service: Option<&str>,
        is_quorum: bool,
        auto_setup: bool,
    ) -> Result<Self, String> {
        let name = service.map(|service| subscription_name(topic, service));
        let delays = Delays::read(
            topic,
            name.as_deref().unwrap_or_default(),
            &mut OptionReader::new(Vec::new()),
        )?;
        let arguments = table(is_quorum.then(|| (QUEUE_TYPE, text("quorum"))));
        Ok(Self {
            exchange: topic.to_owned(),
            kind: "fanout".to_owned(),
            flags: DURABLE,
            arguments: FieldTable::default(),
            routing_key: String::new(),
            queues: Vec::from_iter(name.map(|name| QueueConfig {
                name,
                arguments,
                ..QueueConfig::default()
            })),
            names_queues: false,
            delays,
            has_returned: true,
            auto_setup,
            is_topic: true,
            service: service.map(str::to_owned),
            declaring: Default::default(),
        })
    }

    pub(super) fn queue_names(&self) -> Vec<String> {
        self.queues.iter().map(|queue| queue.name.clone()).collect()
    }

    /// Adds the service to the topic's list of subscriptions, before its queue is created. See
    /// [`topic`](super::topic).
    pub(super) async fn register_subscription(&self, channel: &Channel) -> lapin::Result<()> {
        let Some(service) = &self.service else { return Ok(()) };
        let registry: ShortString = registry_name(&self.exchange).into();
        // A quorum queue would drop an entry that has been put back too often.
        let classic = table([(QUEUE_TYPE, text("classic"))]);
        channel.queue_declare(registry.clone(), QueueDeclareOptions::durable(), classic).await?;
        channel.confirm_select(Default::default()).await?;
        let properties = BasicProperties::default().with_delivery_mode(PERSISTENT);
        let sent = channel.basic_publish(
            "".into(),
            registry,
            Default::default(),
            service.as_bytes(),
            properties,
        );
        sent.await?.await.map(drop)
    }

    /// Whether each queue has no argument but a type, which is one of `types`.
    fn has_only_types(&self, types: &[&str]) -> bool {
        let is_type = |(name, value): (&ShortString, &AMQPValue)| {
            name.as_str() == QUEUE_TYPE && types.iter().any(|ty| *value == text(ty))
        };
        self.queues.iter().flat_map(|queue| &queue.arguments).all(is_type)
    }

    /// Whether a message that is sent here could be gone before anybody takes it.
    pub(super) fn may_drop(&self) -> bool {
        self.queues.is_empty() || !self.has_only_types(&["classic", "quorum"])
    }

    /// Whether `name`, which belongs to the configured queue at index `at`, is a quorum queue.
    /// `None` if the vhost's default decides.
    pub(super) fn is_quorum(&self, at: usize, name: &str) -> Option<bool> {
        let queue = &self.queues[at];
        match queue.arguments.inner().get(QUEUE_TYPE) {
            None if queue.name == name && self.auto_setup => None,
            given => Some(given == Some(&text("quorum"))),
        }
    }

    /// Succeeds only if the queue at `at`, which has to exist, is a quorum queue.
    pub(super) async fn declare_as_quorum(
        &self,
        channel: &Channel,
        at: usize,
    ) -> lapin::Result<()> {
        let QueueConfig { name, arguments, .. } = &self.queues[at];
        let mut arguments = arguments.clone();
        arguments.insert(QUEUE_TYPE.into(), text("quorum"));
        let options = QueueDeclareOptions::durable();
        channel.queue_declare(name.as_str().into(), options, arguments).await.map(drop)
    }

    /// The queues on one shelf of the first queue, if the transport has any.
    pub(super) fn shelf_if_any(&self, shelf: Shelf) -> Option<Vec<String>> {
        (!self.queues.is_empty()).then(|| self.shelf(0, shelf))
    }

    /// Whether the queues are known to tolerate a short-lived consumer. Other queues may be deleted
    /// with their last consumer, or serve only their first.
    pub(super) fn allows_temporary_consumers(&self) -> bool {
        let is_plain =
            |queue: &QueueConfig| queue.flags.unwrap_or(DURABLE) & (PASSIVE | AUTO_DELETE) == 0;
        self.auto_setup && self.has_only_types(&["classic"]) && self.queues.iter().all(is_plain)
    }

    /// Whether it is known that the exchange routes such a message to none of these queues.
    pub(super) fn is_unroutable(&self, routing_key: &str, headers: &FieldTable) -> bool {
        let misses = |queue: &QueueConfig| {
            // Without `auto_setup`, a DSN need not tell the bindings.
            let is_known = self.auto_setup
                || !queue.binding_keys.is_empty()
                || !queue.binding_arguments.inner().is_empty();
            let takes = |key: &String| {
                bindings::matches(
                    &self.kind,
                    (key, &queue.binding_arguments),
                    (routing_key, headers),
                )
            };
            is_known && !self.binding_keys(queue).iter().any(takes)
        };
        // Through the default exchange, a delay reaches another queue only by a binding made on the
        // way.
        let is_unbound = |queue: &QueueConfig| !self.auto_setup && queue.name != routing_key;
        !self.queues.is_empty()
            && self.queues.iter().all(|queue| {
                if self.exchange.is_empty() { is_unbound(queue) } else { misses(queue) }
            })
    }

    fn binding_keys<'a>(&'a self, queue: &'a QueueConfig) -> &'a [String] {
        if queue.binding_keys.is_empty() {
            std::slice::from_ref(&self.routing_key)
        } else {
            &queue.binding_keys
        }
    }

    /// The queue for retries and released messages of the configured queue at index `at`.
    pub(super) fn returned(&self, at: usize) -> String {
        let name = &self.queues[at].name;
        if self.has_returned { format!("{name}.returned") } else { name.to_owned() }
    }

    /// The queues that make up one shelf of the configured queue at index `at`, in the order in
    /// which they are read.
    pub(super) fn shelf(&self, at: usize, shelf: Shelf) -> Vec<String> {
        let name = &self.queues[at].name;
        match shelf {
            Shelf::Failed => vec![format!("{name}.failed")],
            Shelf::Queue if self.has_returned => vec![self.returned(at), name.clone()],
            Shelf::Queue => vec![name.clone()],
        }
    }

    pub(super) async fn declare(&self, channel: &Channel) -> lapin::Result<()> {
        let _guard = self.declaring.lock().await;
        let exchange: ShortString = self.exchange.as_str().into();
        if !self.exchange.is_empty() {
            let [durable, passive, auto_delete] =
                [DURABLE, PASSIVE, AUTO_DELETE].map(|bit| self.flags & bit != 0);
            // The server's own exchanges can only be declared passively.
            let passive = passive || self.exchange.starts_with("amq.");
            let options =
                ExchangeDeclareOptions { durable, passive, auto_delete, ..Default::default() };
            channel
                .exchange_declare(
                    exchange.clone(),
                    ExchangeKind::Custom(self.kind.clone()),
                    options,
                    self.arguments.clone(),
                )
                .await?;
        }
        for (at, queue) in self.queues.iter().enumerate() {
            let [durable, passive, auto_delete] = [DURABLE, PASSIVE, AUTO_DELETE]
                .map(|bit| queue.flags.unwrap_or(DURABLE) & bit != 0);
            let options =
                QueueDeclareOptions { durable, passive, auto_delete, ..Default::default() };
            channel
                .queue_declare(queue.name.as_str().into(), options, queue.arguments.clone())
                .await?;
            for key in self.binding_keys(queue).iter().filter(|_| !self.exchange.is_empty()) {
                let name = queue.name.as_str().into();
                let arguments = queue.binding_arguments.clone();
                channel
                    .queue_bind(
                        name,
                        exchange.clone(),
                        key.as_str().into(),
                        QueueBindOptions::default(),
                        arguments,
                    )
                    .await?;
            }
            let own = [self.shelf(at, Shelf::Queue), self.shelf(at, Shelf::Failed)].concat();
            for name in own.iter().filter(|name| **name != queue.name) {
                channel
                    .queue_declare(
                        name.as_str().into(),
                        QueueDeclareOptions::durable(),
                        queue.companion(),
                    )
                    .await?;
            }
        }
        Ok(())
    }
}

impl QueueConfig {
    /// The arguments for this queue's `.returned` and `.failed` companions: replicated if it is,
    /// and without any of its limits.
    fn companion(&self) -> FieldTable {
        let is_quorum = self.arguments.inner().get(QUEUE_TYPE) == Some(&text("quorum"));
        let mut arguments =
            table([(QUEUE_TYPE, text(if is_quorum { "quorum" } else { "classic" }))]);
        if is_quorum {
            // RabbitMQ 4 would drop a message that has come back 20 times.
            arguments.insert("x-delivery-limit".into(), AMQPValue::LongInt(i32::MAX));
        }
        arguments
    }
}

/// The queue that lists a topic's subscriptions.
pub(super) fn registry_name(topic: &str) -> String {
    format!("{topic}.subscriptions")
}

fn read_queues(options: &mut OptionReader) -> Vec<QueueConfig> {
    let mut queues: Vec<QueueConfig> = Vec::new();
    for (path, value) in options.group("queues") {
        let at = queues.iter().position(|queue| queue.name == path[0]).unwrap_or_else(|| {
            queues.push(QueueConfig { name: path[0].clone(), ..QueueConfig::default() });
            queues.len() - 1
        });
        let queue = &mut queues[at];
        let read = match &words(&path)[1..] {
            [] => Ok(()),
            ["binding_keys"] | ["binding_keys", _] => {
                short_string(&value).map(|_| queue.binding_keys.push(value))
            }
            ["binding_arguments", name] => short_string(name)
                .map(|name| _ = queue.binding_arguments.insert(name, text(&value))),
            ["arguments", name] => argument(&mut queue.arguments, name, &value),
            ["flags"] => units::number(&value, 0..=u32::MAX).map(|bits| queue.flags = Some(bits)),
            other => {
                Err(unknown(other, &["binding_keys", "binding_arguments", "arguments", "flags"]))
            }
        };
        read.unwrap_or_else(|why| options.refuse("queues", &path, &why));
    }
    queues
}

pub(super) fn words(path: &[String]) -> Vec<&str> {
    path.iter().map(String::as_str).collect()
}

/// The error for an option whose `path` is none of the `known` ones.
pub(super) fn unknown(path: &[&str], known: &[&str]) -> String {
    match path {
        [word] if word.ends_with("arguments") && known.contains(word) => {
            "it needs the argument's name in further brackets".to_owned()
        }
        _ => format!(
            "it is unknown; {}",
            suggest(path.first().unwrap_or(&""), known.iter().copied())
        ),
    }
}
