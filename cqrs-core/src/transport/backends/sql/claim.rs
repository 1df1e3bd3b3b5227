//! The statements that lease a table's messages.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::cursor::{IndexKey, START};
use super::groups::WakeUpOutcome;
use super::ranks::LAST_RANK;
use super::row_state::{LEASED, PENDING, TURN, UNRANKED, WAKE_UP};
use super::rows::Receipt;
use super::{QueueRows, decode_packet, new_lease_token};
use crate::db::{Connection, Row, sql};
use crate::transport::{Claim, Delivery, Lease};

/// The columns from which a delivery is built, and their shape for `Connection::rows`.
const DELIVERY_COLUMNS: &str = "id, due_at, crashes, headers, body, leased_until, turn";
const DELIVERY_SHAPE: &str = "iiibbii";

const DUE: &str = "due_at <= (SELECT @now)";
const IN_ORDER: &str = "ORDER BY due_at, id";

fn is_ranked() -> String {
    format!("due_at < {LAST_RANK}")
}

/// Leased messages, in their order.
#[derive(Default)]
pub(super) struct LeasedBatch {
    pub(super) deliveries: Vec<Delivery>,
    /// The index key of the last row that was due by its time, and the end of its lease.
    pub(super) last: Option<(IndexKey, i64)>,
    /// The index key of the last ranked row.
    pub(super) last_ranked: Option<IndexKey>,
    /// Whether work is left that may make more rows due, such as wake-up markers.
    pub(super) has_more: bool,
}

/// Where a claim begins.
#[derive(Clone, Copy)]
pub(super) struct ClaimStart {
    /// For the rows that are due by their time.
    pub(super) timed: IndexKey,
    pub(super) ranked: IndexKey,
    /// The two kinds share a claim evenly. This says which gets an odd message.
    pub(super) favours_ranked: bool,
}

impl ClaimStart {
    pub(super) const FIRST: Self =
        Self { timed: START, ranked: (i64::MIN, 0), favours_ranked: false };
}

/// What a claim finds besides the rows that are due by their time.
struct PendingWork {
    has_expired: bool,
    has_wake_ups: bool,
    has_unranked: bool,
    has_ranked: bool,
    has_turns: bool,
}

impl LeasedBatch {
    fn new(queue: &QueueRows, mut rows: Vec<Row>, token: i64) -> Self {
        let key = |row: &Row| -> IndexKey { (row.int(1), row.int(0)) };
        rows.sort_unstable_by_key(key);
        let last = rows.last().map(|row| (key(row), row.int(5)));
        let delivery = |mut row: Row| {
            let packet = decode_packet(&row.take(3), row.take(4));
            let head_of =
                row.optional(6).filter(|it| Some(*it) != queue.handle_for(&packet.headers));
            let lease = Lease::new(Arc::new(Receipt { id: row.int(0), token, head_of }));
            let crashes = row.int(2).try_into().unwrap_or(0);
            Delivery::new(packet, lease, crashes)
        };
        Self { deliveries: rows.into_iter().map(delivery).collect(), last, ..Self::default() }
    }

    /// Puts the deliveries in the order of these ids.
    pub(super) fn arrange(&mut self, ids: &[i64]) {
        let places: HashMap<i64, usize> = ids.iter().copied().zip(0..).collect();
        let place = |one: &Delivery| places.get(&one.lease.receipt::<Receipt>()?.id).copied();
        self.deliveries.sort_by_cached_key(place);
    }

    /// What is left of `claim` after these deliveries.
    fn rest_of(&self, claim: Claim) -> Option<Claim> {
        let bytes: usize = self.deliveries.iter().map(|one| one.packet.body.len()).sum();
        let messages = claim.messages.saturating_sub(self.deliveries.len());
        let bytes = claim.bytes.saturating_sub(bytes);
        (messages > 0 && bytes > 0).then_some(Claim { messages, bytes, ..claim })
    }

    /// Adds the deliveries of `other`, so that the two alternate.
    fn interleave(&mut self, other: Vec<Delivery>) {
        let mut other = other.into_iter();
        let pairs = self.deliveries.drain(..).flat_map(|own| [Some(own), other.next()]);
        self.deliveries = pairs.flatten().collect();
        self.deliveries.extend(other);
    }
}

impl QueueRows {
    /// A query for one row with a column for each condition: `column` of the first of the queue's rows
    /// that meets it, or null. A condition ends with its `ORDER BY`.
    fn first_of_each(&self, column: &str, conditions: &[&str]) -> String {
        let first = |condition: &&str| {
            format!(
                "(SELECT {column} FROM {} @by_due WHERE queue = ? AND {condition} LIMIT 1)",
                self.table
            )
        };
        format!("SELECT {}", conditions.iter().map(first).collect::<Vec<_>>().join(", "))
    }

    /// The milliseconds until the first row is due. Negative if it is overdue.
    pub(super) async fn next_due(&self, db: &mut dyn Connection) -> sqlx::Result<Option<i64>> {
        let conditions = [
            format!("state = {PENDING} {IN_ORDER}"),
            format!("state = {UNRANKED} {IN_ORDER}"),
            format!("state = {TURN} AND crashes = 0 {IN_ORDER}"),
        ];
        let select =
            self.first_of_each("due_at - @now", &conditions.each_ref().map(String::as_str));
        let select = conditions.iter().fold(sql(select), |it, _| it.bind(self.queue.as_str()));
        let rows = db.rows(select, "iii").await?;
        Ok(rows
            .iter()
            .flat_map(|row| (0..conditions.len()).filter_map(|at| row.optional(at)))
            .min())
    }

    /// Whether a claim would have anything to do.
    pub(super) async fn is_any_due(&self, db: &mut dyn Connection) -> sqlx::Result<bool> {
        if self.next_due(db).await?.is_some_and(|wait| wait <= 0) {
            return Ok(true);
        }
        let work = self.pending_work(db, ClaimStart::FIRST).await?;
        Ok(work.has_expired || work.has_turns)
    }

    /// Leases due rows. Only a claim from the start of the index looks for expired leases.
    pub(super) async fn claim(
        &self,
        db: &mut dyn Connection,
        claim: Claim,
        mut start: ClaimStart,
    ) -> sqlx::Result<LeasedBatch> {
        let mut work = self.pending_work(db, start).await?;
        let mut has_more = false;
        if work.has_expired {
            self.release_expired(db).await?;
            start.ranked = ClaimStart::FIRST.ranked;
            work.has_ranked = true;
        }
        if work.has_wake_ups {
            let WakeUpOutcome { from, has_more: has_markers } = self.process_wake_ups(db).await?;
            start.timed = from.map_or(start.timed, |first| first.clamp(START, start.timed));
            has_more = has_markers;
        }
        if work.has_unranked {
            has_more |= self.rank_due(db).await?;
            work.has_ranked = true;
        }

        let mut leased = match work.has_ranked || work.has_turns {
            true => self.lease_both_kinds(db, claim, start, &work).await?,
            false => self.lease_due(db, claim, start.timed, DUE).await?,
        };
        leased.has_more |= has_more;
        Ok(leased)
    }

    /// Takes one round trip.
    async fn pending_work(
        &self,
        db: &mut dyn Connection,
        start: ClaimStart,
    ) -> sqlx::Result<PendingWork> {
        let expired = if start.timed == START { "leased_until <= (SELECT @now)" } else { "0 = 1" };
        let conditions = [
            format!("state = {LEASED} AND {expired} {IN_ORDER}"),
            format!("state = {WAKE_UP} {IN_ORDER}"),
            format!("state = {UNRANKED} AND {DUE} {IN_ORDER}"),
            format!("state = {TURN} AND {DUE} {IN_ORDER}"),
            // From the end, where PostgreSQL has no deleted rows to walk over.
            format!(
                "state = {PENDING} AND {} AND due_at >= ? ORDER BY due_at DESC, id DESC",
                is_ranked()
            ),
        ];
        let select = self.first_of_each("id", &conditions.each_ref().map(String::as_str));
        let select = conditions.iter().fold(sql(select), |it, _| it.bind(self.queue.as_str()));
        let rows = db.rows(select.bind(start.ranked.0), "iiiii").await?;
        let [has_expired, has_wake_ups, has_unranked, has_turns, has_ranked] =
            [0, 1, 2, 3, 4].map(|column| rows.iter().any(|row| row.optional(column).is_some()));
        Ok(PendingWork { has_expired, has_wake_ups, has_unranked, has_ranked, has_turns })
    }

    /// Shares a claim evenly between the rows with a fairness key and those without. Each kind gets
    /// what the other leaves.
    async fn lease_both_kinds(
        &self,
        db: &mut dyn Connection,
        claim: Claim,
        start: ClaimStart,
        work: &PendingWork,
    ) -> sqlx::Result<LeasedBatch> {
        let share = claim.messages.saturating_add(usize::from(!start.favours_ranked)) / 2;
        let mut leased = LeasedBatch::default();
        if share > 0 {
            leased =
                self.lease_due(db, Claim { messages: share, ..claim }, start.timed, DUE).await?;
        }
        let has_more_timed = leased.deliveries.len() == share;

        let has_limits = self.key_limits.are_set();
        // A worker without limits takes the turns too, in case they have been removed.
        if let Some(rest) = leased.rest_of(claim).filter(|_| has_limits || work.has_turns) {
            let held = self.lease_within_limits(db, rest, has_limits && work.has_ranked).await?;
            leased.has_more = held.has_more;
            leased.interleave(held.deliveries);
        }
        if let Some(rest) = leased.rest_of(claim).filter(|_| !has_limits && work.has_ranked) {
            let ranked = self.lease_due(db, rest, start.ranked, &is_ranked()).await?;
            if let Some((last, _)) = ranked.last {
                self.record_progress(db, last.0).await?;
                leased.last_ranked = Some(last);
            }
            leased.interleave(ranked.deliveries);
        }
        if let Some(rest) = leased.rest_of(claim).filter(|_| has_more_timed) {
            let more = self.lease_due(db, rest, start.timed, DUE).await?;
            leased.last = more.last.or(leased.last);
            leased.deliveries.extend(more.deliveries);
        }
        Ok(leased)
    }

    /// Leases the first pending rows that come after `from`, and meet `condition`.
    async fn lease_due(
        &self,
        db: &mut dyn Connection,
        claim: Claim,
        from: IndexKey,
        condition: &str,
    ) -> sqlx::Result<LeasedBatch> {
        if db.dialect().is_mysql {
            let due = self.select(
                "id, CAST(octet_length(body) AS @int)",
                PENDING,
                &format!("AND due_at >= ? AND {condition} {IN_ORDER} LIMIT ? @skip"),
            );
            let due = db.rows(due.bind(from.0).bind(claim.messages), "ii").await?;
            return self.lease(db, Self::within(&due, claim.bytes), LEASED, claim.lease).await;
        }
        let table = &self.table;
        let token = new_lease_token();
        let update = sql(format!(
            "UPDATE {table} SET state = {LEASED}, lease = ?, leased_until = (SELECT @now + ?) WHERE id @among(
                 SELECT id FROM (
                     SELECT id, sum(size) OVER (ROWS UNBOUNDED PRECEDING) - size AS ahead FROM (
                         SELECT id, octet_length(body) AS size FROM {table}
                         WHERE queue = ? AND state = {PENDING} AND (due_at, id) > (?, ?) AND {condition}
                         ORDER BY due_at, id LIMIT ? @skip
                     ) AS due
                 ) AS summed WHERE ahead < ?
             )) RETURNING {DELIVERY_COLUMNS}"
        ));
        let update = update.bind(token).bind(claim.lease).bind(self.queue.as_str());
        let update = update.bind(from.0).bind(from.1).bind(claim.messages).bind(claim.bytes);
        Ok(LeasedBatch::new(self, db.rows(update, DELIVERY_SHAPE).await?, token))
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
        Ok(LeasedBatch::new(self, db.rows(select.bind(ids), DELIVERY_SHAPE).await?, token))
    }
}
