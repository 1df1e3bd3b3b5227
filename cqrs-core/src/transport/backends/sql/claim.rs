//! The statements that lease a table's messages.

use std::sync::Arc;
use std::time::Duration;

use super::cursor::{IndexKey, START};
use super::groups::WakeUpOutcome;
use super::row_state::{LEASED, PENDING, WAKE_UP};
use super::rows::Receipt;
use super::{QueueRows, decode_packet, new_lease_token};
use crate::db::{Connection, Row, sql};
use crate::transport::{Claim, Delivery, Lease};

/// The columns from which a delivery is built, and their shape for `Connection::rows`.
const DELIVERY_COLUMNS: &str = "id, due_at, crashes, headers, body, leased_until, turn";
const DELIVERY_SHAPE: &str = "iiibbii";

/// Leased messages, in their order.
#[derive(Default)]
pub(super) struct LeasedBatch {
    pub(super) deliveries: Vec<Delivery>,
    /// The last row's index key, and the end of its lease.
    pub(super) last: Option<(IndexKey, i64)>,
    /// Whether wake-up markers are left, which may make more rows due.
    pub(super) has_wake_ups: bool,
}

/// The work that a claim does before it leases rows.
struct PendingMaintenance {
    /// Whether there may be leases that have expired.
    has_expired: bool,
    has_wake_ups: bool,
}

impl LeasedBatch {
    fn new(mut rows: Vec<Row>, token: i64) -> Self {
        let key = |row: &Row| -> IndexKey { (row.int(1), row.int(0)) };
        rows.sort_unstable_by_key(key);
        let last = rows.last().map(|row| (key(row), row.int(5)));
        let delivery = |mut row: Row| {
            let lease =
                Lease::new(Arc::new(Receipt { id: row.int(0), token, head_of: row.optional(6) }));
            let crashes = row.int(2).try_into().unwrap_or(0);
            Delivery::new(decode_packet(&row.take(3), row.take(4)), lease, crashes)
        };
        Self { deliveries: rows.into_iter().map(delivery).collect(), last, has_wake_ups: false }
    }
}

impl QueueRows {
    /// The milliseconds until the first pending row is due. Negative if it is overdue.
    pub(super) async fn next_due(&self, db: &mut dyn Connection) -> sqlx::Result<Option<i64>> {
        db.number(self.select("due_at - @now", PENDING, "ORDER BY due_at, id LIMIT 1")).await
    }

    pub(super) async fn is_any_due(&self, db: &mut dyn Connection) -> sqlx::Result<bool> {
        Ok(self.next_due(db).await?.is_some_and(|wait| wait <= 0)
            || db
                .number(self.select("id", LEASED, "AND leased_until <= (SELECT @now) LIMIT 1"))
                .await?
                .is_some())
    }

    /// Leases due rows that come after `from`. Only a claim from the start of the index looks for
    /// expired leases.
    pub(super) async fn claim(
        &self,
        db: &mut dyn Connection,
        claim: Claim,
        from: IndexKey,
    ) -> sqlx::Result<LeasedBatch> {
        let PendingMaintenance { has_expired, has_wake_ups } =
            self.pending_maintenance(db, from == START).await?;
        if has_expired {
            self.release_expired(db).await?;
        }
        let woken =
            if has_wake_ups { self.process_wake_ups(db).await? } else { WakeUpOutcome::default() };
        let leased =
            self.lease_due(db, claim, woken.from.map_or(from, |first| first.min(from))).await?;
        Ok(LeasedBatch { has_wake_ups: woken.has_more, ..leased })
    }

    /// Checks for expired leases and for wake-up markers, in one round trip.
    async fn pending_maintenance(
        &self,
        db: &mut dyn Connection,
        checks_leases: bool,
    ) -> sqlx::Result<PendingMaintenance> {
        if db.dialect().has_one_writer {
            // SQLite has no wake-up markers, and no round trip to save.
            return Ok(PendingMaintenance { has_expired: checks_leases, has_wake_ups: false });
        }
        let any = |condition: &str| {
            format!(
                "(SELECT id FROM {} @by_due WHERE queue = ? AND {condition} ORDER BY due_at, id LIMIT 1)",
                self.table
            )
        };
        let expired = if checks_leases {
            format!("state = {LEASED} AND leased_until <= (SELECT @now)")
        } else {
            format!("state = {LEASED} AND 0 = 1")
        };
        let select =
            sql(format!("SELECT {}, {}", any(&expired), any(&format!("state = {WAKE_UP}"))));
        let rows =
            db.rows(select.bind(self.queue.as_str()).bind(self.queue.as_str()), "ii").await?;
        let has = |column: usize| rows.iter().any(|row| row.optional(column).is_some());
        Ok(PendingMaintenance { has_expired: has(0), has_wake_ups: has(1) })
    }

    async fn lease_due(
        &self,
        db: &mut dyn Connection,
        claim: Claim,
        from: IndexKey,
    ) -> sqlx::Result<LeasedBatch> {
        if db.dialect().is_mysql {
            let due = self.select(
                "id, CAST(octet_length(body) AS @int)",
                PENDING,
                "AND due_at <= @now ORDER BY due_at, id LIMIT ? @skip",
            );
            let due = db.rows(due.bind(claim.messages), "ii").await?;
            return self.lease(db, Self::within(&due, claim.bytes), LEASED, claim.lease).await;
        }
        let table = &self.table;
        let token = new_lease_token();
        let update = sql(format!(
            "UPDATE {table} SET state = {LEASED}, lease = ?, leased_until = (SELECT @now + ?) WHERE id @among(
                 SELECT id FROM (
                     SELECT id, sum(size) OVER (ROWS UNBOUNDED PRECEDING) - size AS ahead FROM (
                         SELECT id, octet_length(body) AS size FROM {table}
                         WHERE queue = ? AND state = {PENDING} AND (due_at, id) > (?, ?) AND due_at <= (SELECT @now)
                         ORDER BY due_at, id LIMIT ? @skip
                     ) AS due
                 ) AS summed WHERE ahead < ?
             )) RETURNING {DELIVERY_COLUMNS}"
        ));
        let update = update.bind(token).bind(claim.lease).bind(self.queue.as_str());
        let update = update.bind(from.0).bind(from.1).bind(claim.messages).bind(claim.bytes);
        Ok(LeasedBatch::new(db.rows(update, DELIVERY_SHAPE).await?, token))
    }

    /// Makes the rows whose leases have expired pending again, each with one more crash.
    async fn release_expired(&self, db: &mut dyn Connection) -> sqlx::Result<()> {
        let expired = db
            .numbers(self.select("id", LEASED, "AND leased_until <= (SELECT @now) @skip"))
            .await?;
        if !expired.is_empty() {
            let update = self
                .update(&format!("state = {PENDING}, lease = 0, crashes = crashes + 1"), "id IN ?");
            db.change(update.bind(expired)).await?;
        }
        Ok(())
    }

    /// Takes rows of an id and a size. Returns their ids, up to and including the row that reaches
    /// `bytes` in total.
    pub(crate) fn within(rows: &[Row], bytes: usize) -> Vec<i64> {
        let mut ids = Vec::new();
        let mut taken = 0;
        for row in rows {
            if taken >= bytes as u64 {
                break;
            }
            ids.push(row.int(0));
            taken += row.int(1).unsigned_abs();
        }
        ids
    }

    /// Leases rows that this transaction has locked, and leaves them in `state`.
    pub(super) async fn lease(
        &self,
        db: &mut dyn Connection,
        ids: Vec<i64>,
        state: u8,
        length: Duration,
    ) -> sqlx::Result<LeasedBatch> {
        if ids.is_empty() {
            return Ok(LeasedBatch::default());
        }
        let token = new_lease_token();
        let update =
            self.update(&format!("state = {state}, lease = ?, leased_until = @now + ?"), "id IN ?");
        db.change(update.bind(token).bind(length).bind(ids.clone())).await?;
        let select =
            sql(format!("SELECT {DELIVERY_COLUMNS} FROM {} @by_id WHERE id IN ?", self.table));
        Ok(LeasedBatch::new(db.rows(select.bind(ids), DELIVERY_SHAPE).await?, token))
    }
}
