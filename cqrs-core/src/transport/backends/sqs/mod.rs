//! The Amazon SQS back end. A lease is a message's visibility timeout.
//!
//! SQS deletes every message after 14 days at most. So failures go to the app's database if it has
//! one, and only otherwise to the queue `QUEUE-failed`.

mod account;
mod fifo;
mod message;
mod observer;
mod queue;
mod send;
mod urls;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use self::account::Account;
use self::fifo::Fifo;
use self::queue::Sqs;
use super::broker::{BrokerTransport, whole_seconds};
use crate::message::text::printable;
use crate::transport::Settings;
use crate::transport::config::dsn::Dsn;
use crate::transport::config::reader::OptionReader;
use crate::transport::config::timeouts::{connect_timeout, response_timeout, timeout};
use crate::transport::runtime::endpoint::Backend;
use crate::transport::units::{self, SECONDS};

/// The most that SQS takes, in a message and in a batch.
const DEFAULT_MAX_MESSAGE_SIZE: usize = 1 << 20;

/// Leaves room for the suffix of the failure store's name.
const MAX_QUEUE_NAME_LEN: usize = 73;

/// How many messages one receive call asks for, unless `buffer_size` is set.
const DEFAULT_BUFFER_SIZE: usize = 9;

pub(crate) fn open(
    dsn: &Dsn,
    has_database: bool,
    settings: &mut Settings,
    options: &mut OptionReader,
) -> Result<Backend, String> {
    let (mut account, named) = Account::read(dsn, options)?;
    settings.resolve_queue_name(named, "messages");
    let name = settings.queue_name.clone();
    let stem = name.strip_suffix(".fifo").unwrap_or(&name);
    if stem.is_empty()
        || name.len() > MAX_QUEUE_NAME_LEN
        || !stem.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    {
        return Err(format!(
            "`{}` is not a queue's name; set `queue_name` to at most {MAX_QUEUE_NAME_LEN} letters, digits, `-` and `_`, with `.fifo` at the end for a FIFO queue",
            printable(&name)
        ));
    }

    let seconds = |text: &str| units::duration(text, SECONDS);
    let lease = options.take(&["visibility_timeout"], seconds).unwrap_or(settings.lease);
    settings.lease = Duration::from_secs(whole_seconds(lease).clamp(1, queue::MAX_VISIBILITY_SECS));
    account.connect_timeout = connect_timeout(settings.lease);
    account.response_timeout =
        timeout(options, "read_timeout").unwrap_or(response_timeout(settings.lease));
    // A long poll outlives a worker that dies. If it were still open when that worker's messages
    // come back, it would take one, and the receipt would count as one more crash.
    let max_wait = (settings.lease.as_secs() / 2).clamp(1, account::MAX_LONG_POLL.as_secs());
    let poll = options.take(&["poll_timeout"], seconds).filter(|time| !time.is_zero());
    settings.poll_interval = settings.poll_interval.or(poll);
    options.ignore(&["debug", "delete_on_rejection"]);
    let mut pairs = |group: &'static str| -> HashMap<String, String> {
        options.group(group).into_iter().map(|(path, value)| (path.join("]["), value)).collect()
    };
    let attributes = pairs("queue_attributes");
    let tags = pairs("queue_tags");

    if settings.failure_transport.is_none() && has_database {
        settings.failure_transport = Some(format!("{}.failed", settings.transport));
        settings.fails_into_database = true;
    } else if settings.failure_transport.is_none() {
        options.warn("SQS deletes failed messages after 14 days; to keep them, give the app a database, or the transport a `failure_transport` on another back end");
    }

    let identity = format!("sqs {} {name}", account.identity());
    let broker = Sqs {
        fifo: (stem != name).then(|| Fifo::new(settings.retry_policy.max_retries)),
        names: [name.clone(), format!("{}-failed", name.replace('.', "-"))],
        urls: Default::default(),
        created_at: Default::default(),
        clock: Default::default(),
        has_failure_transport: settings.failure_transport.is_some(),
        per_request: options
            .take(&["buffer_size"], |text| units::number(text, 1..=usize::MAX))
            .unwrap_or(DEFAULT_BUFFER_SIZE)
            .min(queue::MAX_ENTRIES_PER_CALL),
        wait: options.take(&["wait_time"], seconds).map_or(u64::MAX, whole_seconds).min(max_wait)
            as i32,
        max_size: settings.explicit_max_size.unwrap_or(DEFAULT_MAX_MESSAGE_SIZE).into(),
        is_symfony: settings.is_symfony,
        auto_setup: settings.auto_setup,
        account,
        attributes,
        tags,
    };
    let mut backend =
        Backend::new(Arc::new(BrokerTransport::new(&settings.transport, Arc::new(broker))));
    if stem == name {
        backend.capabilities.fairness = crate::transport::Fairness::ByServer;
    }
    backend.capabilities.drops_messages =
        Some("where SQS would delete them after 14 days; name a transport on SQL or Redis");
    Ok(backend.with_identity(identity))
}
