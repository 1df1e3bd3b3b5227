//! The statements through which operators look at a queue and pick from it.

use std::time::Duration;

use sqlx::sqlite::SqliteRow;
use sqlx::{Connection, Row, SqliteConnection};

use super::rows::{BEGIN, DELIVERY, Rows, after, count, deliveries, json, new_token, now, packet};
use crate::codec::{Headers, Packet};
use crate::transport::{Counts, Delivery, Position, Shelf};

/// A row is free if it has no lease, or one that has run out by `?2`.
const IS_FREE: &str = "(lease IS NULL OR leased_until <= ?2)";

impl Rows {
    pub(super) async fn counts(&self, db: &mut SqliteConnection) -> sqlx::Result<Counts> {
        // Each part keeps to one of the two partial indexes.
        let select = self.sql(
            "SELECT (SELECT count(*) FROM {t} WHERE {here} AND lease IS NULL AND due_at <= ?2)
                  + (SELECT count(*) FROM {t} WHERE {here} AND lease IS NOT NULL AND leased_until <= ?2),
                    (SELECT count(*) FROM {t} WHERE {here} AND lease IS NULL AND due_at > ?2),
                    (SELECT count(*) FROM {t} WHERE {here} AND lease IS NOT NULL AND leased_until > ?2),
                    (SELECT count(*) FROM {t} WHERE queue = ?1 AND failed = 1 AND lease IS NULL)
                  + (SELECT count(*) FROM {t} WHERE queue = ?1 AND failed = 1 AND lease IS NOT NULL),
                    (SELECT CAST(?2 - min(due_at) AS INTEGER) FROM (
                        SELECT min(due_at) AS due_at FROM {t} WHERE {here} AND lease IS NULL AND due_at <= ?2
                        UNION ALL
                        SELECT min(due_at) FROM {t} WHERE {here} AND lease IS NOT NULL AND leased_until <= ?2))",
        );
        let row: SqliteRow = select.bind(now()).fetch_one(db).await?;
        let oldest: Option<i64> = row.try_get(4)?;
        Ok(Counts {
            ready: row.try_get(0)?,
            delayed: row.try_get(1)?,
            in_flight: row.try_get(2)?,
            failed: row.try_get(3)?,
            oldest: oldest.map(|millis| Duration::from_millis(millis.max(0).unsigned_abs())),
        })
    }

    pub(super) async fn browse(
        &self,
        db: &mut SqliteConnection,
        shelf: Shelf,
        from: Option<Position>,
        most: usize,
    ) -> sqlx::Result<Vec<(Position, Headers)>> {
        let select = self.sql("SELECT id, CAST(headers AS BLOB) FROM {t} WHERE queue = ?1 AND failed = ?2 AND id > ?3 ORDER BY id LIMIT ?4");
        let select = select
            .bind(shelf == Shelf::Failed)
            .bind(from.map_or(i64::MIN, |from| from.0))
            .bind(count(most));
        let rows: Vec<SqliteRow> = select.fetch_all(db).await?;
        rows.iter()
            .map(|row| Ok((Position(row.try_get(0)?), packet(row.try_get(1)?, Vec::new()).headers)))
            .collect()
    }

    pub(super) async fn peek(
        &self,
        db: &mut SqliteConnection,
        shelf: Shelf,
        at: Position,
    ) -> sqlx::Result<Option<Packet>> {
        let select = self.sql("SELECT CAST(headers AS BLOB), CAST(body AS BLOB) FROM {t} WHERE queue = ?1 AND failed = ?2 AND id = ?3");
        let row: Option<SqliteRow> =
            select.bind(shelf == Shelf::Failed).bind(at.0).fetch_optional(db).await?;
        row.map(|row| Ok(packet(row.try_get(0)?, row.try_get(1)?))).transpose()
    }

    pub(super) async fn take(
        &self,
        db: &mut SqliteConnection,
        shelf: Shelf,
        wanted: &[Position],
        lease: Duration,
    ) -> sqlx::Result<Vec<Delivery>> {
        let mut tx = db.begin_with(BEGIN).await?;
        let (token, now): (i64, i64) = (new_token(), now());
        let ids: Vec<i64> = wanted.iter().map(|at| at.0).collect();
        let update = self.sql(&format!(
            "UPDATE {{t}} SET lease = ?3, leased_until = ?4
             WHERE id IN (SELECT value FROM json_each(?5)) AND +queue = ?1 AND failed = ?6 AND {IS_FREE} {DELIVERY}"
        ));
        let update = update
            .bind(now)
            .bind(token)
            .bind(after(now, lease))
            .bind(json(&ids)?)
            .bind(shelf == Shelf::Failed);
        let taken: Vec<Delivery> = deliveries(update.fetch_all(&mut *tx).await?, token)?;
        tx.commit().await.map(|()| taken)
    }
}
