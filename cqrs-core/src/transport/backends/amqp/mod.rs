//! The RabbitMQ back end. A lease is an unacknowledged delivery, and every publish waits for its
//! confirm.
//!
//! | queue | holds |
//! |---|---|
//! | `QUEUE` | what the exchange routes there |
//! | `QUEUE.returned` | retries and released messages; it is read first, and has no length limit |
//! | `QUEUE.failed` | the failure store |
//! | `delay_..` | delayed messages; see [`delays`] |

mod bindings;
mod broker;
mod delays;
mod fetch;
mod fields;
mod message;
mod publish;
mod reply_code;
mod scan;
mod server;
mod session;
mod socket;
mod tags;
mod topic;
mod topology;

use std::sync::Arc;

use self::broker::RabbitMq;
use self::server::Server;
use self::topic::AmqpTopic;
use self::topology::Topology;
use super::broker::BrokerTransport;
use crate::transport::config::address::Address;
use crate::transport::config::dsn::Dsn;
use crate::transport::config::reader::OptionReader;
use crate::transport::runtime::endpoint::{Backend, Capabilities};
use crate::transport::topic::TopicSettings;
use crate::transport::{Settings, units};

pub(crate) fn open(
    dsn: &Dsn,
    settings: &mut Settings,
    options: &mut OptionReader,
) -> Result<Backend, String> {
    let address = Address::parse(dsn.raw_location())?;
    address.limit_path(2, "amqp://user:password@host:5672/vhost/exchange")?;
    let server = Arc::new(Server::read(dsn.scheme == "amqps", &address, settings.lease, options)?);
    if let Some(topic) = &settings.topic {
        return open_topic(&server, topic, settings, options);
    }
    settings.resolve_queue_name(address.part(1), "messages");
    let topology = Topology::read(settings, options)?;
    settings.readers = Some(topology.queue_names());
    settings.names_readers = topology.names_queues;
    Ok(backend(RabbitMq::new(server, topology, settings)))
}

fn backend(broker: RabbitMq) -> Backend {
    let label = broker.server.label();
    let capabilities = Capabilities {
        identities: broker.selection.all.iter().map(|queue| format!("amqp {label} {queue}")).collect(),
        queues: Some(Arc::clone(&broker.selection)),
        drops_messages: broker.topology.may_drop().then_some(
            "whose queue could drop them; name a transport on SQL or Redis, or a queue with no argument but its type",
        ),
        ..Capabilities::default()
    };
    let name = broker.name.clone();
    Backend {
        capabilities,
        ..Backend::new(Arc::new(BrokerTransport::new(&name, Arc::new(broker))))
    }
}

fn open_topic(
    server: &Arc<Server>,
    topic: &TopicSettings,
    settings: &Settings,
    options: &mut OptionReader,
) -> Result<Backend, String> {
    if topic.starts_at_oldest {
        return Err("`start=oldest` needs a log, and RabbitMQ keeps none; remove the option, or use SQLite, PostgreSQL, MySQL or Redis".to_owned());
    }
    if topic.retention.is_some() {
        options.warn("`retention` has no effect, since RabbitMQ keeps no log");
    }
    let is_quorum = options.take(&["quorum"], units::switch).unwrap_or(false);
    let name = &settings.transport;
    let broker = |service: Option<&str>| {
        let topology = Topology::of_topic(name, service, is_quorum, settings.auto_setup)?;
        Ok::<_, String>(RabbitMq::new(Arc::clone(server), topology, settings))
    };
    let own = backend(broker(topic.service())?);
    let publisher = AmqpTopic::new(name, Arc::new(broker(None)?), Arc::clone(&own.transport));
    Ok(own.into_topic(name, topic, publisher))
}
