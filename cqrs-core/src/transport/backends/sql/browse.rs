//! The statements through which operators look at a queue and pick from it.

use std::time::Duration;

use super::ranks::LAST_RANK;
use super::row_state::{self, BLOCKED, FAILED, LEASED, PENDING, TURN, UNRANKED, WAKE_UP};
use super::{QueueRows, decode_packet};
use crate::codec::{Headers, Packet};
use crate::db::{Connection, Statement, sql};
use crate::transport::{Counts, Delivery, Position, Shelf};

/// The condition that selects the rows on `shelf`.
fn shelf_condition(shelf: Shelf) -> String {
    match shelf {
        Shelf::Queue => format!("state IN {}", row_state::queued()),
        Shelf::Failed => format!("state = {FAILED}"),
    }
}

impl QueueRows {
    pub(crate) async fn counts(&self, db: &mut dyn Connection) -> sqlx::Result<Counts> {
        // `kind` numbers the counts from 0: ready, delayed, in flight and failed.
        let select = sql(format!(
            "SELECT CAST(kind AS @int), count(*), @now - min(due_at) FROM (
                 SELECT CASE WHEN state = {BLOCKED} OR due_at < {LAST_RANK} THEN NULLIF(leased_until, 0) ELSE due_at END AS due_at,
                        CASE WHEN state = {FAILED} THEN 3
                             WHEN state = {LEASED} AND leased_until > @now THEN 2
                             WHEN (state IN ({PENDING}, {UNRANKED}) AND due_at > @now) OR (state = {BLOCKED} AND leased_until > @now) THEN 1
                             ELSE 0 END AS kind
                 FROM {} @by_due WHERE queue = ? AND state NOT IN ({WAKE_UP}, {TURN})
             ) AS sorted GROUP BY kind",
            self.table
        ));
        let rows = db.rows(select.bind(self.queue.as_str()), "iii").await?;
        let of = |kind: i64| rows.iter().find(|row| row.int(0) == kind);
        let [ready, delayed, in_flight, failed] =
            [0, 1, 2, 3].map(|kind| of(kind).map_or(0, |row| row.int(1).unsigned_abs()));
        let waiting = of(0).into_iter().chain(of(2).filter(|_| self.waits_while_leased));
        let oldest = waiting.map(|row| row.int(2).max(0).unsigned_abs()).max();
        Ok(Counts { ready, delayed, in_flight, failed, oldest: oldest.map(Duration::from_millis) })
    }

    /// Selects by id from one shelf. The hints keep the planner on the primary key.
    fn on_shelf(&self, columns: &str, shelf: Shelf, rest: &str) -> Statement {
        sql(format!(
            "SELECT {columns} FROM {} @by_id WHERE @plus queue = ? AND {} AND {rest}",
            self.table,
            shelf_condition(shelf)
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
        let is_free = format!("state <> {BLOCKED} AND leased_until <= @now AND id IN ? @skip");
        let free = db.numbers(self.on_shelf("id", shelf, &is_free).bind(wanted)).await?;
        let state = if shelf == Shelf::Failed { FAILED } else { LEASED };
        Ok(self.lease(db, free, state, lease).await?.deliveries)
    }
}
