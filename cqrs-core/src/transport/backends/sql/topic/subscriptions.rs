//! The statements on `cqrs_topic_subscriptions`, which has each service's position in a topic's log.

use std::time::Duration;

use super::log::{Log, MAX_EVENTS};
use crate::db::{Connection, Schema, Statement, sql};
use crate::transport::sql::QueueRows;
use crate::transport::sql::row_state::PUBLISHED;
use crate::transport::topic::{Copied, Subscriber};

const OF_SERVICE: &str = "WHERE topic = ? AND service = ?";

/// How far one subscription has come.
pub(super) struct Progress {
    /// The position of the last event that its queue has got, or that it has passed over.
    pub(super) position: i64,
    /// At most how many events the log has after that.
    pub(super) behind: u64,
    /// Whether events wait to enter the log.
    pub(super) has_published: bool,
}

/// The subscriptions to the topic of this log.
pub(super) struct Subscriptions<'a>(pub(super) &'a Log);

impl Subscriptions<'_> {
    /// `template`, which ends with [`OF_SERVICE`] or has no later parameter.
    fn of_service(&self, template: Statement, service: &str) -> Statement {
        template.bind(self.0.topic()).bind(service)
    }

    pub(super) async fn services(&self, db: &mut dyn Connection) -> sqlx::Result<Vec<String>> {
        let select = sql("SELECT service FROM cqrs_topic_subscriptions WHERE topic = ?");
        Ok(db.rows(select.bind(self.0.topic()), "b").await?.iter().map(|it| it.text(0)).collect())
    }

    /// One statement, so that an event cannot enter the log unseen.
    pub(super) async fn progress(
        &self,
        db: &mut dyn Connection,
        service: &str,
    ) -> sqlx::Result<Option<Progress>> {
        let select = sql(format!(
            "SELECT position, (SELECT position FROM cqrs_topics WHERE name = ?),
                 (SELECT id FROM {} @by_due WHERE queue = ? AND state = {PUBLISHED} ORDER BY due_at, id LIMIT 1)
             FROM cqrs_topic_subscriptions {OF_SERVICE}",
            self.0.published.table
        ));
        let select = self.of_service(select.bind(self.0.topic()).bind(self.0.topic()), service);
        Ok(db.rows(select, "iii").await?.first().map(|row| Progress {
            position: row.int(0),
            behind: (row.int(1) - row.int(0)).max(0).unsigned_abs(),
            has_published: row.optional(2).is_some(),
        }))
    }

    /// Keeps a new subscription and the deletion of old events apart. Neither publishing nor copying waits for this lock.
    async fn lock(&self, db: &mut dyn Connection) -> sqlx::Result<()> {
        let lock = sql("SELECT version FROM cqrs_formats WHERE name = ? @lock");
        db.number(lock.bind(Schema::TOPIC_SUBSCRIPTIONS)).await.map(drop)
    }

    pub(super) async fn create(
        &self,
        db: &mut dyn Connection,
        service: &str,
        starts_at_oldest: bool,
    ) -> sqlx::Result<()> {
        self.lock(db).await?;
        let (_, head) = self.0.head(db).await?;
        let insert = sql(
            "@insert INTO cqrs_topic_subscriptions (topic, service, position) VALUES (?, ?, ?)@if_new",
        );
        let position = if starts_at_oldest { 0 } else { head };
        db.change(self.of_service(insert, service).bind(position)).await.map(drop)
    }

    pub(super) async fn delete(&self, db: &mut dyn Connection, service: &str) -> sqlx::Result<()> {
        let delete = sql(format!("DELETE FROM cqrs_topic_subscriptions {OF_SERVICE}"));
        db.change(self.of_service(delete, service)).await.map(drop)
    }

    /// Copies a batch of events to `queue`. Returns `None` if another worker is doing that.
    pub(super) async fn copy(
        &self,
        db: &mut dyn Connection,
        subscriber: &Subscriber,
        queue: &QueueRows,
    ) -> sqlx::Result<Option<Copied>> {
        let lock = sql(format!("SELECT position FROM cqrs_topic_subscriptions {OF_SERVICE} @skip"));
        let Some(position) = db.number(self.of_service(lock, &subscriber.service)).await? else {
            return Ok(None);
        };
        // The head comes first, so that all events up to it are among those that are read.
        let (_, head) = self.0.head(db).await?;
        let (events, has_more) = self.0.read(db, position, MAX_EVENTS).await?;
        let last = events.last().map_or(position, |(at, _)| *at);
        let reached = if has_more { last } else { last.max(head) };

        let events = events.into_iter().map(|(_, event)| event);
        let wanted: Vec<_> = events.filter(|event| subscriber.wants(&event.packet)).collect();
        queue.insert(db, &wanted).await?;
        let update = sql(format!("UPDATE cqrs_topic_subscriptions SET position = ? {OF_SERVICE}"));
        db.change(self.of_service(update.bind(reached), &subscriber.service)).await?;
        let supply = wanted.iter().filter(|event| event.packet.fairness_key().is_none()).count();
        Ok(Some(Copied { supply, has_more }))
    }

    /// The last position of the first batch of events that are past the retention, and that every subscription has got.
    pub(super) async fn expired(
        &self,
        db: &mut dyn Connection,
        retention: Duration,
    ) -> sqlx::Result<Option<i64>> {
        let slowest = sql("SELECT min(position) FROM cqrs_topic_subscriptions WHERE topic = ?");
        let slowest = db.number(slowest.bind(self.0.topic())).await?.unwrap_or(i64::MAX);
        let oldest = sql(format!(
            "SELECT position, (SELECT @now) - stored_at FROM cqrs_topic_events @by_id
             WHERE topic = ? AND position <= ? ORDER BY position LIMIT {MAX_EVENTS}"
        ));
        let rows = db.rows(oldest.bind(self.0.topic()).bind(slowest), "ii").await?;
        let is_old = |age: i64| u128::try_from(age).is_ok_and(|age| age >= retention.as_millis());
        Ok(rows.iter().take_while(|row| is_old(row.int(1))).last().map(|row| row.int(0)))
    }

    /// Deletes one such batch. Returns false if there was none.
    pub(super) async fn delete_expired(
        &self,
        db: &mut dyn Connection,
        retention: Duration,
    ) -> sqlx::Result<bool> {
        self.lock(db).await?;
        let Some(last) = self.expired(db, retention).await? else { return Ok(false) };
        let from = db.dialect().delete_from("cqrs_topic_events");
        let delete = sql(format!("{from} WHERE topic = ? AND position <= ?"));
        db.change(delete.bind(self.0.topic()).bind(last)).await.map(|_| true)
    }
}

/// Deletes a batch of a queue's rows, in whatever state. Returns false if it had none.
pub(super) async fn delete_some(db: &mut dyn Connection, queue: &QueueRows) -> sqlx::Result<bool> {
    let select =
        sql(format!("SELECT id FROM {} @by_due WHERE queue = ? LIMIT {MAX_EVENTS}", queue.table));
    let ids = db.numbers(select.bind(queue.queue.as_str())).await?;
    if ids.is_empty() { Ok(false) } else { queue.delete(db, ids).await.map(|()| true) }
}
