//! A topic on Redis.
//!
//! | key | holds |
//! |---|---|
//! | `TOPIC` | the log, a stream |
//! | `TOPIC__topic` | a hash with the log's last id, its retention, and each service's position |
//! | `TOPIC__subscription__SERVICE` | a subscription's queue, with the keys that any queue has beside it |
//!
//! A subscription is not a consumer group on the log, since its retries would then be appended to that, for all
//! other services to skip and to count.

use std::ops::Bound;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use redis::{Script, ScriptInvocation};
use tokio::sync::watch;

use super::client::millis;
use super::entry::{self, Fields};
use super::stream::{MAX_ENTRIES_PER_PAGE, MAX_ENTRIES_PER_SCRIPT, PAGE_BYTES, Stream};
use crate::codec::{Packet, header};
use crate::transport::topic::{Copied, Subscriber, TopicBackend, TopicSettings};
use crate::transport::{Counts, Outgoing, Position, Shelf, Transport, TransportResult};

/// How many bytes one script copies, while the server does nothing else.
const MAX_BYTES_PER_COPY: usize = 4 << 20;

macro_rules! scripts {
    ($($name:ident = $file:literal,)*) => {$(
        static $name: LazyLock<Script> = LazyLock::new(|| {
            Script::new(concat!(include_str!("lua/common.lua"), include_str!("lua/topic/common.lua"), include_str!($file)))
        });
    )*};
}

scripts! {
    COPY = "lua/topic/copy.lua",
    PUBLISH = "lua/topic/publish.lua",
    READ = "lua/topic/read.lua",
    RETENTION = "lua/topic/retention.lua",
    SERVICES = "lua/topic/services.lua",
    SUBSCRIBE = "lua/topic/subscribe.lua",
    UNREAD = "lua/topic/unread.lua",
    UNSUBSCRIBE = "lua/topic/unsubscribe.lua",
}

pub(super) struct RedisTopic {
    log: String,
    /// The prefix of the topic's other keys.
    base: String,
    /// This service's queue. In a program that only publishes, it is never created, and only lends its connection.
    own: Arc<Stream>,
    settings: TopicSettings,
    /// The subscription's position, set by each copy that reaches the end of the log.
    drained_at: watch::Sender<String>,
}

/// The key of a subscription's queue.
pub(super) fn queue_key(base: &str, service: &str) -> String {
    format!("{base}__subscription__{service}")
}

impl RedisTopic {
    pub(super) fn new(
        name: &str,
        base: String,
        settings: &TopicSettings,
        own: Arc<Stream>,
    ) -> Self {
        let drained_at = watch::Sender::new(String::new());
        Self { log: name.to_owned(), base, own, settings: settings.clone(), drained_at }
    }

    fn queue_of(&self, service: &str) -> Stream {
        self.own.sibling(&queue_key(&self.base, service), service)
    }

    fn call(&self, script: &'static Script, queue: &Stream) -> ScriptInvocation<'static> {
        let mut call = queue.call(script, Shelf::Queue);
        call.key(&self.log).key(format!("{}__topic", self.base));
        call
    }

    /// How many events the service has yet to get, and the age of the first in milliseconds.
    async fn unread(&self, service: &str) -> TransportResult<Option<(u64, u64)>> {
        self.own.client.script(&self.call(&UNREAD, &self.queue_of(service))).await
    }
}

#[async_trait]
impl TopicBackend for RedisTopic {
    fn check_ordering(&self) -> TransportResult<()> {
        self.own.check_ordering()
    }

    async fn publish(&self, batch: &[Outgoing]) -> TransportResult<()> {
        let script = |chunk: &[Outgoing]| {
            let mut call = self.call(&PUBLISH, &self.own);
            match &chunk[0].tick {
                Some(tick) => call.arg(&*tick.schedule).arg(tick.at),
                None => call.arg("").arg(""),
            };
            for Outgoing { packet, delay, .. } in chunk {
                call.arg(packet.header(header::TYPE).unwrap_or_default())
                    .arg(millis(*delay))
                    .arg(entry::write(packet, *delay, None));
            }
            call
        };
        self.own.send_in_chunks(batch, script).await
    }

    async fn set_up(&self) -> TransportResult<()> {
        Ok(())
    }

    async fn subscribe(&self, _: &Subscriber, starts_at_oldest: bool) -> TransportResult<()> {
        let mut call = self.call(&SUBSCRIBE, &self.own);
        call.arg(starts_at_oldest);
        self.own.client.script(&call).await
    }

    async fn has_unread(&self, service: &str) -> TransportResult<Option<bool>> {
        Ok(self.unread(service).await?.map(|(count, _)| count > 0))
    }

    async fn copy(&self, subscriber: &Subscriber) -> TransportResult<Option<Copied>> {
        let mut call = self.call(&COPY, &self.own);
        call.arg(MAX_ENTRIES_PER_SCRIPT).arg(MAX_BYTES_PER_COPY);
        // Only this process can undo a serializer, so with one, the claims do the choosing.
        for name in subscriber.types.iter().filter(|_| subscriber.serializer.is_none()) {
            call.arg(*name);
        }
        let copied: Option<(String, usize, bool)> = self.own.client.script(&call).await?;
        Ok(copied.map(|(position, supply, has_more)| {
            if !has_more {
                self.drained_at.send_replace(position);
            }
            Copied { supply, has_more }
        }))
    }

    /// A delayed event counts as ready until it has been copied.
    async fn count_unread(&self, service: &str) -> TransportResult<Counts> {
        let (ready, age) = self.unread(service).await?.unwrap_or_default();
        let oldest = (ready > 0).then(|| Duration::from_millis(age));
        Ok(Counts { ready, oldest, ..Counts::default() })
    }

    async fn read(
        &self,
        service: &str,
        from: Bound<&str>,
        most: usize,
    ) -> TransportResult<Vec<(String, Packet)>> {
        let is_id = |text: &str| entry::id(&Position::new(text)).is_some();
        let from = match from {
            Bound::Unbounded => String::new(),
            Bound::Included(id) if is_id(id) => id.to_owned(),
            Bound::Excluded(id) if is_id(id) => format!("({id}"),
            _ => return Ok(Vec::new()),
        };
        let mut call = self.call(&READ, &self.queue_of(service));
        call.arg(from).arg(most.min(MAX_ENTRIES_PER_PAGE));
        let page: Vec<(String, Fields)> = self.own.client.large_script(&call, PAGE_BYTES).await?;
        Ok(page.into_iter().map(|(id, fields)| (id, entry::read(fields).0)).collect())
    }

    async fn services(&self) -> TransportResult<Vec<String>> {
        self.own.client.script(&self.call(&SERVICES, &self.own)).await
    }

    async fn count_queued(&self, service: &str) -> TransportResult<Counts> {
        self.queue_of(service).counts().await
    }

    async fn unsubscribe(&self, service: &str) -> TransportResult<()> {
        self.own.client.script(&self.call(&UNSUBSCRIBE, &self.queue_of(service))).await
    }

    async fn apply_retention(&self) -> TransportResult<()> {
        let own = self.settings.retention.map(|time| millis(time).to_string());
        let mut call = self.call(&RETENTION, &self.own);
        call.arg(own.unwrap_or_default()).arg(millis(TopicSettings::DEFAULT_RETENTION));
        self.own.client.script(&call).await
    }

    fn arrivals(&self) -> BoxStream<'static, ()> {
        self.own.long_poll(self.log.clone(), self.drained_at.subscribe())
    }

    async fn close(&self) {
        self.own.close().await;
    }
}
