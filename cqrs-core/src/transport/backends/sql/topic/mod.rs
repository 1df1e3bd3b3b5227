//! A topic on SQLite, PostgreSQL or MySQL.
//!
//! An event takes three steps, so that a publisher waits for no lock, and pays nothing for a subscription:
//!
//! 1. The publisher's transaction adds a row to `cqrs_topic_queue`, in the state `PUBLISHED`.
//! 2. Whoever comes first moves the rows that have committed to the [`log`], where they get their positions.
//!    A transaction that commits late only gets later positions, so no subscription can pass its events.
//! 3. Each service's workers copy the events behind its position to its queue in `cqrs_topic_queue`. See
//!    [`subscriptions`].

mod log;
mod subscriptions;

use std::ops::Bound;
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::stream::BoxStream;

use self::log::{Log, MAX_EVENTS};
use self::subscriptions::{Progress, Subscriptions};
use super::{QueueRows, SqlQueue};
use crate::db::{Access, Database, transact};
use crate::transport::topic::{Copied, Subscriber, TopicBackend, TopicSettings, subscription_name};
use crate::transport::{Counts, Outgoing, Packet, Transport, TransportResult};

pub(super) struct SqlTopic {
    database: Arc<Database>,
    /// Takes the events of publishers.
    pub(super) published: Arc<SqlQueue>,
    log: Log,
    /// The rows of this service's queue.
    own: QueueRows,
    settings: TopicSettings,
}

impl SqlTopic {
    pub(super) fn new(name: &str, settings: &TopicSettings, own: &SqlQueue) -> Self {
        let database = Arc::clone(&own.database);
        let rows = own.rows.of_publishers(name);
        Self {
            published: Arc::new(SqlQueue::new(Arc::clone(&database), rows.clone())),
            log: Log { published: rows },
            own: own.rows.clone(),
            settings: settings.clone(),
            database,
        }
    }

    fn subscriptions(&self) -> Subscriptions<'_> {
        Subscriptions(&self.log)
    }

    fn queue_of(&self, service: &str) -> QueueRows {
        QueueRows { queue: subscription_name(self.log.topic(), service), ..self.own.clone() }
    }

    async fn progress(&self, service: &str) -> TransportResult<Option<Progress>> {
        let subscriptions = self.subscriptions();
        transact!(self.database, Access::Read, |db| subscriptions.progress(db, service))
    }

    /// Moves one batch to the log, and returns whether more may wait. The commit need not wait for the
    /// disk: one that depends on it comes later, and does.
    async fn append(&self) -> TransportResult<bool> {
        transact!(self.database, Access::RelaxedWrite, |db| self.log.append(db))
    }

    /// Moves all that has been published by now to the log.
    async fn append_all(&self) -> TransportResult<()> {
        let bounds = async || transact!(self.database, Access::Read, |db| self.log.waiting(db));
        let Some(waiting) = bounds().await? else { return Ok(()) };
        while self.append().await?
            && bounds().await?.is_some_and(|left| left.start() <= waiting.end())
        {}
        Ok(())
    }

    async fn delete_queue(&self, service: &str) -> TransportResult<()> {
        let rows = self.queue_of(service);
        while transact!(self.database, Access::Write, |db| subscriptions::delete_some(db, &rows))? {
        }
        Ok(())
    }
}

#[async_trait]
impl TopicBackend for SqlTopic {
    fn check_ordering(&self) -> TransportResult<()> {
        Ok(())
    }

    async fn publish(&self, batch: &[Outgoing]) -> TransportResult<()> {
        self.published.send(batch).await
    }

    async fn set_up(&self) -> TransportResult<()> {
        self.published.set_up().await
    }

    async fn subscribe(
        &self,
        Subscriber { service, .. }: &Subscriber,
        is_oldest: bool,
    ) -> TransportResult<()> {
        if self.progress(service).await?.is_some() {
            return Ok(());
        }
        let subscriptions = self.subscriptions();
        if !is_oldest {
            self.append_all().await?;
        }
        transact!(self.database, Access::Write, |db| subscriptions.create(db, service, is_oldest))
    }

    async fn has_unread(&self, service: &str) -> TransportResult<Option<bool>> {
        if !self.database.exists().await? {
            return Ok(None);
        }
        Ok(self.progress(service).await?.map(|it| it.behind > 0 || it.has_published))
    }

    async fn copy(&self, subscriber: &Subscriber) -> TransportResult<Option<Copied>> {
        let Some(progress) = self.progress(&subscriber.service).await? else { return Ok(None) };
        let mut has_published = progress.has_published;
        if progress.behind == 0 && !has_published {
            return Ok(Some(Copied::default()));
        }
        if has_published && progress.behind < MAX_EVENTS as u64 {
            has_published = self.append().await?;
        }
        let subscriptions = self.subscriptions();
        // A lost commit undoes the copies together with the position, and so loses nothing.
        let copied = transact!(self.database, Access::RelaxedWrite, |db| subscriptions
            .copy(db, subscriber, &self.own))?;
        // While another worker copies, this one waits for that.
        let has_more = copied.is_some_and(|it| it.has_more || has_published);
        Ok(Some(Copied { has_more, ..copied.unwrap_or_default() }))
    }

    async fn count_unread(&self, service: &str) -> TransportResult<Counts> {
        let Some(Progress { position, .. }) = self.progress(service).await? else {
            return Ok(Counts::default());
        };
        transact!(self.database, Access::Scan, |db| self.log.count_after(db, position))
    }

    async fn read(
        &self,
        service: &str,
        from: Bound<&str>,
        most: usize,
    ) -> TransportResult<Vec<(String, Packet)>> {
        let after = match from {
            Bound::Unbounded => {
                self.append_all().await?;
                self.progress(service).await?.map(|it| it.position)
            }
            Bound::Excluded(at) => at.parse().ok(),
            Bound::Included(at) => at.parse().ok().map(|at: i64| at.saturating_sub(1)),
        };
        let Some(after) = after else { return Ok(Vec::new()) };
        let (events, _) =
            transact!(self.database, Access::Scan, |db| self.log.read(db, after, most))?;
        Ok(events.into_iter().map(|(at, event)| (at.to_string(), event.packet)).collect())
    }

    async fn services(&self) -> TransportResult<Vec<String>> {
        if !self.database.exists().await? {
            return Ok(Vec::new());
        }
        let subscriptions = self.subscriptions();
        transact!(self.database, Access::Read, |db| subscriptions.services(db))
    }

    async fn count_queued(&self, service: &str) -> TransportResult<Counts> {
        let rows = self.queue_of(service);
        transact!(self.database, Access::Scan, |db| rows.counts(db))
    }

    async fn unsubscribe(&self, service: &str) -> TransportResult<()> {
        if !self.database.exists().await? {
            return Ok(());
        }
        // The subscription stays listed while most of its rows go, so an interrupted removal shows. A worker
        // may copy more meanwhile.
        self.delete_queue(service).await?;
        let subscriptions = self.subscriptions();
        transact!(self.database, Access::Write, |db| subscriptions.delete(db, service))?;
        self.delete_queue(service).await
    }

    async fn apply_retention(&self) -> TransportResult<()> {
        let (database, subscriptions) = (&self.database, self.subscriptions());
        let mut retention = transact!(database, Access::Read, |db| self.log.retention(db))?;
        if let Some(own) = self.settings.retention.filter(|own| retention != *own) {
            transact!(database, Access::Write, |db| self.log.set_retention(db, own))?;
            retention = own;
        }
        self.append_all().await?;
        let has_expired =
            transact!(database, Access::Read, |db| subscriptions.expired(db, retention))?.is_some();
        while has_expired
            && transact!(database, Access::Write, |db| subscriptions.delete_expired(db, retention))?
        {
        }
        Ok(())
    }

    fn arrivals(&self) -> BoxStream<'static, ()> {
        self.published.arrivals()
    }

    async fn close(&self) {
        self.database.close().await;
    }
}
