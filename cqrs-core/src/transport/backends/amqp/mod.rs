//! RabbitMQ. A lease is an unacknowledged delivery, and every publish waits for its confirm.
//!
//! | queue | holds |
//! |---|---|
//! | `QUEUE` | what the exchange routes there |
//! | `QUEUE.returned` | retries and released messages; it is read first, and has no length limit |
//! | `QUEUE.failed` | the failure store |
//! | `delay_..` | delayed messages; see [`delays`] |

mod bindings;
mod browse;
mod delays;
mod message;
mod post;
mod pull;
mod rabbit;
mod server;
mod session;
mod tags;
mod topology;

use std::sync::Arc;

use self::rabbit::Rabbit;
use self::server::Server;
use self::topology::Topology;
use super::broker::Brokered;
use super::connection::Link;
use crate::transport::Settings;
use crate::transport::config::address::Address;
use crate::transport::config::dsn::Dsn;
use crate::transport::config::reader::Reader;
use crate::transport::runtime::endpoint::Backend;
use crate::transport::runtime::selection::QueueSelection;

pub(crate) fn open(
    dsn: &Dsn,
    settings: &mut Settings,
    options: &mut Reader,
) -> Result<Backend, String> {
    let address = Address::parse(dsn.raw_location())?;
    address.limit_path(2, "amqp://user:password@host:5672/vhost/exchange")?;
    let server = Server::read(dsn.scheme == "amqps", &address, settings.lease, options)?;
    settings.name_queue(address.part(1), "messages");
    let topology = Topology::read(settings, options)?;

    let names: Vec<String> = topology.queues.iter().map(|queue| queue.name.clone()).collect();
    let identities: Vec<String> =
        names.iter().map(|queue| format!("amqp {} {queue}", server.label())).collect();
    settings.readers = Some(names.clone());
    settings.names_readers = topology.names_queues;
    let choice = Arc::new(QueueSelection::new(names));
    let drops_messages = topology.may_drop().then_some(
        "whose queue could drop them; name a transport on SQL or Redis, or a queue with no argument but its type",
    );
    let broker: Rabbit = Rabbit {
        name: settings.transport.clone(),
        choice: Arc::clone(&choice),
        turn: Default::default(),
        ttl_warning: std::sync::Once::new(),
        reader: Link::new(),
        writer: Link::new(),
        server,
        topology,
    };
    let mut backend = Backend::new(Arc::new(Brokered::new(&settings.transport, Arc::new(broker))));
    (backend.capabilities.identities, backend.capabilities.queues) = (identities, Some(choice));
    backend.capabilities.drops_messages = drops_messages;
    Ok(backend)
}
