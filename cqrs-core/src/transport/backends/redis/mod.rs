//! The Redis back end, on streams in Symfony Messenger's layout. Each operation is one Lua script,
//! and so atomic.
//!
//! | key | holds |
//! |---|---|
//! | `STREAM` | the queue; a lease is an entry in its group's pending list |
//! | `STREAM__queue` | delayed messages, scored by when they are due |
//! | `STREAM__failed__GROUP` | the failure store, a stream too |
//! | `STREAM__ticks` | a hash of the last tick that the stream has taken of each schedule |
//! | `{cqrs}:..` | shared state |

mod client;
mod entry;
mod errors;
mod inspect;
mod leases;
mod server;
mod shared_state;
mod stream;
mod topic;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

use self::client::Client;
use self::server::Server;
use self::shared_state::RedisStateStore;
use self::stream::{Retention, Stream};
use self::topic::RedisTopic;
use crate::transport::Settings;
use crate::transport::config::dsn::Dsn;
use crate::transport::config::reader::{OptionReader, name};
use crate::transport::runtime::endpoint::Backend;
use crate::transport::shared_state::StateLocation;
use crate::transport::units::{self, MILLISECONDS, SECONDS};

/// Symfony Messenger's default.
const DEFAULT_GROUP: &str = "symfony";

pub(crate) fn open(
    dsn: &Dsn,
    settings: &mut Settings,
    options: &mut OptionReader,
) -> Result<Backend, String> {
    let (server, mut address) = Server::read(dsn, settings.lease, options)?;
    address.limit_path(3, "redis://host:6379/stream/group/consumer")?;
    let topic_base = match &settings.topic {
        Some(topic) => {
            let base = same_slot(&settings.transport, server.is_cluster(), false)?;
            let service = topic.service().unwrap_or_default();
            address.path = vec![topic::queue_key(&base, service), service.to_owned()];
            Some(base)
        }
        None => None,
    };
    let [stream, group, consumer] = [(0, "stream"), (1, "group"), (2, "consumer")]
        .map(|(at, option)| (address.part(at), options.take(&[option], name)))
        .map(|(in_path, in_option)| in_path.or(in_option));
    let number = address.part(0).filter(|name| name.bytes().all(|byte| byte.is_ascii_digit()));
    if let Some(number) = number {
        options.warn(format!(
            "the DSN's path names the stream `{number}`, and not a database; to choose database {number}, write `?dbindex={number}`, and to keep this stream, `?stream={number}`"
        ));
    }
    if let Some(name) = stream.as_ref().filter(|name| name.ends_with("#insecure")) {
        options.warn(format!(
            "the DSN's path names the stream `{name}`; name one without `#`, and add `?ssl[verify_peer]=false`"
        ));
    }
    let names_group = group.is_some();
    let group = group.unwrap_or(DEFAULT_GROUP.into());
    let stream = &match stream {
        Some(subscription) if topic_base.is_some() => subscription,
        named => {
            settings.names_readers = names_group;
            settings.readers = Some(vec![group.clone()]);
            settings.resolve_queue_name(named, "messages");
            settings.queue_name.clone()
        }
    };
    let retention = Retention {
        deletes_done: options.take(&["delete_after_ack"], units::switch).unwrap_or(true),
        deletes_moved: options.take(&["delete_after_reject"], units::switch).unwrap_or(true),
        max_entries: options
            .take(&["stream_max_entries"], |text| units::number(text, 0..=u32::MAX))
            .unwrap_or(0),
    };
    let claim_interval =
        options.take(&["claim_interval"], |text| units::duration(text, MILLISECONDS));
    // A master that is being replaced takes writes for some seconds, and then drops them.
    let replicas = options
        .take(&["replicas"], |text| units::number(text, 0..=100))
        .unwrap_or(server.has_sentinels().into());
    options.ignore(&[
        "lazy",
        "persistent",
        "persistent_id",
        "protocol",
        "retry_interval",
        "serializer",
    ]);

    let base = same_slot(stream, server.is_cluster(), settings.is_symfony)?;
    // A transport on a topic's stream would take its events out of the log.
    let identity = match topic_base {
        Some(_) => format!("redis {} {} {DEFAULT_GROUP}", server.identity(), settings.transport),
        None => format!("redis {} {stream} {group}", server.identity()),
    };
    let server = Arc::new(server);
    let client = Arc::new(Client::new(Arc::clone(&server), Duration::ZERO));
    let transport = Arc::new(Stream {
        name: settings.transport.clone(),
        keys: Stream::keys(stream, &base, &group),
        ticks: format!("{base}__ticks"),
        // The random part lets several workers share one DSN.
        consumer_prefix: format!(
            "{}-{:016x}/",
            consumer.as_deref().unwrap_or("cqrs"),
            uuid::Uuid::now_v7().as_u64_pair().1
        ),
        client: Arc::clone(&client),
        renewals: Client::new(Arc::clone(&server), Duration::ZERO),
        lease: settings.lease,
        claim_interval: claim_interval.unwrap_or(SECONDS.min(settings.lease / 2)),
        swept_at: Mutex::default(),
        drained_at: watch::Sender::new(String::new()),
        auto_setup: settings.auto_setup,
        needs_only_group: settings.is_symfony
            && (retention.deletes_done || retention.deletes_moved),
        server,
        group,
        retention,
        replicas,
    });
    let backend = Backend::new(Arc::clone(&transport))
        .with_shared_state(StateLocation::Store(Arc::new(RedisStateStore(client))))
        .with_identity(identity);
    let Some((topic, base)) = settings.topic.as_ref().zip(topic_base) else { return Ok(backend) };
    let name = &settings.transport;
    Ok(backend.into_topic(name, topic, RedisTopic::new(name, base, topic, transport)))
}

/// The prefix of the stream's other keys. On a cluster it has a hash tag, since all keys of a
/// script have to be on one node.
fn same_slot(stream: &str, is_cluster: bool, is_symfony: bool) -> Result<String, String> {
    let tag = stream.split_once('{').and_then(|(_, rest)| Some(rest.split_once('}')?.0));
    if !is_cluster || tag.is_some_and(|tag| !tag.is_empty()) {
        Ok(stream.to_owned())
    } else if is_symfony || stream.contains('}') {
        Err("on a cluster, this stream's name needs a hash tag, as in `{messages}`".to_owned())
    } else {
        Ok(format!("{{{stream}}}"))
    }
}
