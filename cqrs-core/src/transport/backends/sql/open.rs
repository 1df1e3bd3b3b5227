//! Makes a SQL back end from a DSN.

use std::sync::Arc;

use futures_util::stream::{self, StreamExt};

use super::topic::SqlTopic;
use super::{QueueRows, SqlQueue, SqlStateStore};
use crate::db::{Database, Layout, Schema, Source};
use crate::message::text::{printable, suggest};
use crate::transport::config::dsn::Dsn;
use crate::transport::config::reader::OptionReader;
use crate::transport::runtime::endpoint::Backend;
use crate::transport::shared_state::StateLocation;
use crate::transport::{Fairness, Pools, Settings, units};

/// Leaves room for the suffix of the index's name, and for PostgreSQL's limit on a channel's.
const MAX_TABLE_NAME_LEN: usize = 56;
const MAX_QUEUE_NAME_LEN: usize = 255;

/// MariaDB takes packets of 16 MiB by default, and the headers need room too.
const MYSQL_MAX_MESSAGE_SIZE: usize = 15 << 20;

/// Opens the back end. `scheme` is the canonical scheme of a database, or `doctrine`.
pub(crate) fn open(
    scheme: &str,
    dsn: &Dsn,
    pools: &Pools,
    settings: &mut Settings,
    options: &mut OptionReader,
) -> Result<Backend, String> {
    let default = match settings.topic {
        Some(_) => Schema::TOPIC_QUEUE,
        None if settings.is_symfony => "messenger_messages",
        None => "cqrs_messages",
    };
    let mut table = options.take(&["table_name"], table_name).unwrap_or(default.into());
    settings.resolve_queue_name(None, "default");
    let millis = |text: &str| units::duration(text, units::MILLISECONDS);
    let use_notify = options.take(&["use_notify"], units::switch).unwrap_or(true);
    let waits = [
        options.take(&["check_delayed_interval"], millis),
        options.take(&["get_notify_timeout"], millis),
    ];
    let is_pooled = options.take(&["pgbouncer"], units::switch).unwrap_or(false);
    let mut source = match scheme {
        #[cfg(feature = "sqlite")]
        "sqlite" => crate::db::sqlite::from_dsn(dsn, options)?,
        #[cfg(feature = "postgres")]
        "postgres" => crate::db::postgres::from_dsn(dsn, is_pooled, options)?,
        #[cfg(feature = "mysql")]
        "mysql" => crate::db::mysql::from_dsn(dsn, options)?,
        _ => pool(pools, &dsn.location()?)?,
    };
    if is_pooled && source.listen.is_some() {
        // Behind a pooler the transport cannot listen. It still notifies, for the workers that have
        // direct connections.
        source.listen = Some(Arc::new(|_, _| stream::empty().boxed()));
    }
    if source.dialect.has_one_writer {
        settings.extends_stalled_leases = true;
        // SQLite has no schemas, and Doctrine spells the table's name with `__` there.
        table = table.replace('.', "__");
    }
    let queue = &settings.queue_name;
    if queue.len() > MAX_QUEUE_NAME_LEN || queue.contains('\0') {
        return Err(format!(
            "its `queue_name` must be at most {MAX_QUEUE_NAME_LEN} bytes long, and hold no NUL"
        ));
    }

    let identity = format!("{} {} {queue}", source.identity, table.to_lowercase());
    if source.dialect.is_mysql && settings.explicit_max_size.is_none() {
        settings.limits.size = MYSQL_MAX_MESSAGE_SIZE;
    }
    if settings.is_symfony {
        return Ok(
            super::symfony::open(source, table, use_notify, settings)?.with_identity(identity)
        );
    }
    let notifies = use_notify && source.listen.is_some();
    let rows = QueueRows {
        key_limits: settings.key_limits,
        ..QueueRows::of_transport(source.dialect, &table, queue, notifies)
    };
    if notifies {
        let shortest = waits.into_iter().flatten().filter(|wait| !wait.is_zero()).min();
        let default = (!is_pooled).then_some(units::SECONDS);
        settings.poll_interval = settings.poll_interval.or(shortest).or(default);
    }
    let mut schema = Schema::of(&[(&table, Layout::Messages), (Schema::SHARED, Layout::Shared)]);
    if settings.topic.is_some() {
        schema.0.extend(Schema::of(&Schema::TOPICS).0);
    }
    let database = Arc::new(Database::new(source, schema, settings.auto_setup));
    let table = Arc::new(SqlQueue::new(Arc::clone(&database), rows));
    let state = StateLocation::Store(Arc::new(SqlStateStore::new(Arc::clone(&database))));
    let mut backend =
        Backend::new(Arc::clone(&table)).with_shared_state(state).with_identity(identity);
    backend.capabilities.withdrawer = Some(Arc::clone(&table) as _);
    backend.capabilities.databases.push(database);
    backend.capabilities.fairness = Fairness::WithLimits;
    let Some(topic_settings) = &settings.topic else {
        backend.capabilities.table = Some(table);
        return Ok(backend);
    };
    let topic = SqlTopic::new(&settings.transport, topic_settings, &table);
    backend.capabilities.table = Some(Arc::clone(&topic.published));
    Ok(backend.into_topic(&settings.transport, topic_settings, topic))
}

fn pool(pools: &Pools, name: &str) -> Result<Source, String> {
    let name = name.trim_end_matches('/');
    pools.0.get(name).cloned().ok_or_else(|| match name {
        "default" => {
            "`doctrine://default` is the app's database, and it has none; add `.database(pool)`"
                .to_owned()
        }
        _ => format!(
            "it names a pool that `.named_database(..)` has not added; {}",
            suggest(name, pools.0.keys().map(String::as_str))
        ),
    })
}

fn table_name(text: &str) -> Result<String, String> {
    let is_plain = |part: &str| {
        part.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
            && part.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    };
    let (schema, table) = text.split_once('.').unwrap_or(("_", text));
    if !is_plain(schema) || !is_plain(table) || text.len() > MAX_TABLE_NAME_LEN {
        Err(format!(
            "`{}` is not a table name: use up to {MAX_TABLE_NAME_LEN} letters, digits and `_`, and at most one `.` after a schema",
            printable(text)
        ))
    } else if Schema::RESERVED.contains(&table.to_lowercase().as_str()) {
        Err(format!("the toolkit uses `{text}` for something else; choose another name"))
    } else {
        Ok(text.to_owned())
    }
}
