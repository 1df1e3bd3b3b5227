//! The statements through which operators look at a queue and pick from it.

use std::time::Duration;

use super::{QueueRows, decode_packet};
use crate::codec::{Headers, Packet};
use crate::db::Statement;
use crate::db::{Connection, sql};
use crate::transport::{Counts, Delivery, Position, Shelf};

fn on(shelf: Shelf) -> &'static str {
    match shelf {
        Shelf::Queue => "state IN (0, 1, 3)",
        Shelf::Failed => "state = 2",
    }
}

impl QueueRows {
    pub(crate) async fn counts(&self, db: &mut dyn Connection) -> sqlx::Result<Counts> {
        let select = sql(format!(
            "SELECT CAST(kind AS @int), count(*), @now - min(due_at) FROM (
                 SELECT CASE state WHEN 3 THEN leased_until ELSE due_at END AS due_at,
                        CASE WHEN state = 2 THEN 3
                             WHEN state = 1 AND leased_until > @now THEN 2
                             WHEN (state = 0 AND due_at > @now) OR (state = 3 AND leased_until > @now) THEN 1
                             ELSE 0 END AS kind
                 FROM {} @by_due WHERE queue = ? AND state < 4
             ) AS sorted GROUP BY kind",
            self.table
        ));
        let rows = db.rows(select.bind(self.queue.as_str()), "iii").await?;
        let of = |kind: i64| rows.iter().find(|row| row.int(0) == kind);
        let [ready, delayed, in_flight, failed] =
            [0, 1, 2, 3].map(|kind| of(kind).map_or(0, |row| row.int(1).unsigned_abs()));
        Ok(Counts {
            ready,
            delayed,
            in_flight,
            failed,
            oldest: of(0).map(|row| Duration::from_millis(row.int(2).max(0).unsigned_abs())),
        })
    }

    /// Selects by id from one shelf. The hints keep the planner on the primary key.
    fn on_shelf(&self, columns: &str, shelf: Shelf, rest: &str) -> Statement {
        sql(format!(
            "SELECT {columns} FROM {} @by_id WHERE @plus queue = ? AND {} AND {rest}",
            self.table,
            on(shelf)
        ))
        .bind(self.queue.as_str())
    }

    pub(super) async fn browse(
        &self,
        db: &mut dyn Connection,
        shelf: Shelf,
        from: Option<&Position>,
        most: usize,
    ) -> sqlx::Result<Vec<(Position, Headers)>> {
        let select = self.on_shelf("id, headers", shelf, "id > ? ORDER BY id LIMIT ?");
        let rows =
            db.rows(select.bind(from.map_or(i64::MIN, Position::number)).bind(most), "ib").await?;
        Ok(rows
            .iter()
            .map(|row| {
                (
                    Position::new(row.int(0)),
                    decode_packet(&row.bytes(1), bytes::Bytes::new()).headers,
                )
            })
            .collect())
    }

    pub(super) async fn peek(
        &self,
        db: &mut dyn Connection,
        shelf: Shelf,
        at: &Position,
    ) -> sqlx::Result<Option<Packet>> {
        let rows = db
            .rows(self.on_shelf("headers, body", shelf, "id = ?").bind(at.number()), "bb")
            .await?;
        Ok(rows.first().map(|row| decode_packet(&row.bytes(0), row.bytes(1))))
    }

    pub(super) async fn take(
        &self,
        db: &mut dyn Connection,
        shelf: Shelf,
        wanted: &[Position],
        lease: Duration,
    ) -> sqlx::Result<Vec<Delivery>> {
        let wanted: Vec<i64> = wanted.iter().map(Position::number).collect();
        let free = db
            .numbers(
                self.on_shelf("id", shelf, "state < 3 AND leased_until <= @now AND id IN ? @skip")
                    .bind(wanted),
            )
            .await?;
        Ok(self
            .lease(db, free, if shelf == Shelf::Failed { 2 } else { 1 }, lease)
            .await?
            .deliveries)
    }
}
