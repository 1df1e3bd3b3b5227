//! The statements on a topic's log, `cqrs_topic_events`, and on its row in `cqrs_topics`.
//!
//! Positions rise in the order in which events have entered the log, and have gaps.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::db::{Connection, joined, sql};
use crate::transport::sql::row_state::PUBLISHED;
use crate::transport::sql::{QueueRows, decode_packet, new_lease_token};
use crate::transport::topic::TopicSettings;
use crate::transport::{Counts, Outgoing};

// The limits of one batch.
pub(super) const MAX_EVENTS: usize = 2048;
const MAX_BYTES: usize = 4 << 20;

const SIZE: &str = "CAST(octet_length(body) AS @int)";

pub(super) struct Log {
    /// The events that wait to enter the log.
    pub(super) published: QueueRows,
}

impl Log {
    pub(super) fn topic(&self) -> &str {
        &self.published.queue
    }

    /// The id of the topic's row, which is created if need be, and the last position that was given out.
    pub(super) async fn head(&self, db: &mut dyn Connection) -> sqlx::Result<(i64, i64)> {
        let select = || sql("SELECT id, position FROM cqrs_topics WHERE name = ?");
        let mut rows = db.rows(select().bind(self.topic()), "ii").await?;
        if rows.is_empty() {
            let insert = sql("@insert INTO cqrs_topics (name) VALUES (?)@if_new");
            db.change(insert.bind(self.topic())).await?;
            rows = db.rows(select().bind(self.topic()), "ii").await?;
        }
        rows.first().map(|row| (row.int(0), row.int(1))).ok_or(sqlx::Error::RowNotFound)
    }

    /// The first and the last id of the events that wait to enter the log.
    pub(super) async fn waiting(
        &self,
        db: &mut dyn Connection,
    ) -> sqlx::Result<Option<RangeInclusive<i64>>> {
        let end = |order: &str| self.published.select("id", PUBLISHED, order);
        let Some(first) = db.number(end("ORDER BY due_at, id LIMIT 1")).await? else {
            return Ok(None);
        };
        let last = db.number(end("ORDER BY due_at DESC, id DESC LIMIT 1")).await?;
        Ok(last.map(|last| first..=last))
    }

    /// Moves the oldest events that have committed into the log. Returns whether more may wait.
    ///
    /// All services share this step, so none may hold a lock while the server waits for its process. The
    /// events are therefore chosen without one, and a single request does the rest, with its commit. It
    /// has no effect if somebody else has moved the head in between.
    pub(super) async fn append(&self, db: &mut dyn Connection) -> sqlx::Result<bool> {
        let (topic, head) = self.head(db).await?;
        let oldest = format!("ORDER BY due_at, id LIMIT {MAX_EVENTS}");
        let rows = db
            .rows(self.published.select(&format!("id, {SIZE}"), PUBLISHED, &oldest), "ii")
            .await?;
        let ids = QueueRows::within(&rows, MAX_BYTES);
        let Some((first, last)) = ids.first().zip(ids.last()) else { return Ok(false) };

        let (dialect, table) = (db.dialect(), &self.published.table);
        let (offset, token) = (head + 1 - first, new_lease_token());
        let chosen = format!(
            "id IN ({}) AND state = {PUBLISHED} AND {token} = (SELECT token FROM cqrs_topics WHERE cqrs_topics.id = {topic})",
            joined(&ids)
        );
        let mut script = dialect.expand(&format!(
            "UPDATE cqrs_topics SET position = {}, token = {token} WHERE id = {topic} AND position = {head};
             INSERT INTO cqrs_topic_events (topic, position, stored_at, due_at, headers, body)
             SELECT queue, id + ({offset}), (SELECT @now), leased_until, headers, body FROM {table} @by_id WHERE {chosen};
             {} WHERE {chosen}",
            last + offset,
            dialect.delete_from(table)
        ));
        if !dialect.has_one_writer {
            script = format!("{script}; COMMIT; {}", dialect.begin_own());
        }
        db.script(&script).await?;
        let is_cut_short = ids.len() < rows.len() || rows.len() == MAX_EVENTS;
        Ok(is_cut_short || self.head(db).await?.1 != last + offset)
    }

    /// Reads a batch of the events behind a position. Also returns whether more may follow.
    pub(super) async fn read(
        &self,
        db: &mut dyn Connection,
        after: i64,
        most: usize,
    ) -> sqlx::Result<(Vec<(i64, Outgoing)>, bool)> {
        let select = |columns: &str, rest: &str| {
            sql(format!(
                "SELECT position, {columns} FROM cqrs_topic_events @by_id WHERE topic = ? AND position > ? {rest}"
            ))
            .bind(self.topic())
            .bind(after)
        };
        let sizes = db.rows(select(SIZE, "ORDER BY position LIMIT ?").bind(most), "ii").await?;
        let positions = QueueRows::within(&sizes, MAX_BYTES);
        let Some(last) = positions.last() else { return Ok((Vec::new(), false)) };
        let whole =
            select("due_at - (SELECT @now), headers, body", "AND position <= ? ORDER BY position");
        let events = db.rows(whole.bind(*last), "iibb").await?.into_iter().map(|mut row| {
            let delay = Duration::from_millis(row.int(1).max(0).unsigned_abs());
            (row.int(0), Outgoing::new(decode_packet(&row.take(2), row.take(3)), delay))
        });
        Ok((events.collect(), positions.len() < sizes.len() || sizes.len() == most))
    }

    /// Counts the events behind a position, with those that wait to enter the log.
    pub(super) async fn count_after(
        &self,
        db: &mut dyn Connection,
        position: i64,
    ) -> sqlx::Result<Counts> {
        let select = sql(format!(
            "SELECT count(*), count(CASE WHEN due > (SELECT @now) THEN 1 END), (SELECT @now) - min(due) FROM (
                 SELECT due_at AS due FROM cqrs_topic_events @by_id WHERE topic = ? AND position > ?
                 UNION ALL SELECT leased_until FROM {} @by_due WHERE queue = ? AND state = {PUBLISHED}
             ) AS unread",
            self.published.table
        ));
        let rows =
            db.rows(select.bind(self.topic()).bind(position).bind(self.topic()), "iii").await?;
        let Some(row) = rows.first() else { return Ok(Counts::default()) };
        Ok(Counts {
            ready: (row.int(0) - row.int(1)).unsigned_abs(),
            delayed: row.int(1).unsigned_abs(),
            oldest: row.optional(2).and_then(|age| age.try_into().ok()).map(Duration::from_millis),
            ..Counts::default()
        })
    }

    pub(super) async fn retention(&self, db: &mut dyn Connection) -> sqlx::Result<Duration> {
        let select = sql("SELECT retention FROM cqrs_topics WHERE name = ?").bind(self.topic());
        let stored = db.number(select).await?.and_then(|millis| millis.try_into().ok());
        Ok(stored.map_or(TopicSettings::DEFAULT_RETENTION, Duration::from_millis))
    }

    pub(super) async fn set_retention(
        &self,
        db: &mut dyn Connection,
        retention: Duration,
    ) -> sqlx::Result<()> {
        let (topic, _) = self.head(db).await?;
        let millis = i64::try_from(retention.as_millis()).unwrap_or(i64::MAX);
        let update = sql("UPDATE cqrs_topics SET retention = ? WHERE id = ?");
        db.change(update.bind(millis).bind(topic)).await.map(drop)
    }
}
