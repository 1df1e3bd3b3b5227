//! The SQL statements with which a relay leases and settles an outbox's rows.
//!
//! The table has the layout of a queue. A [`PENDING`] row is not sent before its `leased_until`,
//! and its `crashes` counts the sends whose outcome is unknown. A row that a relay is sending is
//! [`LEASED`].

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use super::{LEASE_DURATION, Outbox};
use crate::codec::{Headers, Packet, header};
use crate::db::{Connection, Row, Schema, sql};
use crate::transport::Outgoing;
use crate::transport::sql::row_state::{FAILED, LEASED, PENDING};
use crate::transport::sql::{QueueRows, decode_packet, encode_headers, new_lease_token};

// The limits of one batch.
const MAX_ROWS: usize = 256;
const MAX_BYTES: usize = 8 << 20;

/// A relay considers only this many of the oldest rows. If they all wait for their next attempt,
/// the transport as a whole is failing, and trying more rows would only create duplicates.
const WINDOW: usize = 2 * MAX_ROWS;

const MAX_ROWS_TO_SORT: usize = 2 * WINDOW;

/// The rows that a relay has leased together.
pub(super) struct Batch {
    pub(super) token: i64,
    pub(super) ids: Vec<i64>,
    pub(super) messages: Vec<Outgoing>,
    /// For each message, how many of its sends have had an unknown outcome.
    pub(super) unknown_outcomes: Vec<u32>,
}

/// What happens to a row after an attempt to send it.
pub(super) enum Settlement {
    Delete,
    Retry(Retry),
    /// The row moves to the failure store, with these headers.
    Refuse(Headers),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Retry {
    pub(super) wait: Duration,
    pub(super) unknown_outcomes: u32,
    /// Whether the row stays leased during the wait, so that no later row overtakes it.
    pub(super) pauses_outbox: bool,
}

fn without_body(row: &Row, column: usize) -> Packet {
    decode_packet(&row.bytes(column), Default::default())
}

impl Outbox {
    /// Leases the next batch. Returns `None` if another lease is active, or if no row can be sent.
    pub(super) async fn lease_batch(&self, db: &mut dyn Connection) -> sqlx::Result<Option<Batch>> {
        let lock = sql("SELECT version FROM cqrs_formats WHERE name = ? @lock");
        db.number(lock.bind(Schema::OUTBOX)).await?;
        let leased = db.numbers(self.rows.select("id", LEASED, "AND leased_until > @now")).await?;
        if let Some(oldest) = leased.into_iter().min() {
            self.note_oldest(Some(oldest));
            return Ok(None);
        }
        let ids = self.sendable(db).await?;
        let token = new_lease_token();
        if ids.is_empty() {
            return Ok(None);
        }
        let lease = self
            .rows
            .update(&format!("state = {LEASED}, lease = ?, leased_until = @now + ?"), "id IN ?");
        db.change(lease.bind(token).bind(LEASE_DURATION).bind(ids.clone())).await?;
        let whole = sql(format!(
            "SELECT id, crashes, due_at - @now, headers, body FROM {} @by_id WHERE id IN ? ORDER BY id",
            self.rows.table
        ));
        let rows = db.rows(whole.bind(ids), "iiibb").await?;
        let message = |row: &Row| {
            let mut packet = decode_packet(&row.bytes(3), row.bytes(4));
            packet.set_header(header::RELAYED, 1);
            Outgoing::new(packet, Duration::from_millis(row.int(2).max(0).unsigned_abs()))
        };
        Ok(Some(Batch {
            token,
            ids: rows.iter().map(|row| row.int(0)).collect(),
            unknown_outcomes: rows.iter().map(|row| row.int(1).try_into().unwrap_or(0)).collect(),
            messages: rows.iter().map(message).collect(),
        }))
    }

    /// The id, the size and the remaining wait of each of the oldest rows.
    ///
    /// The queue's index is not in the order of the ids, and the primary key also leads over the rows
    /// of other transports, whose brokers may have been away for long. So this sorts a short backlog,
    /// and follows the primary key only for a long one.
    async fn oldest_rows(&self, db: &mut dyn Connection) -> sqlx::Result<Vec<Row>> {
        let (table, queue) = (&self.rows.table, self.rows.queue.as_str());
        let select = format!(
            "SELECT id, CAST(octet_length(body) AS @int), leased_until - @now FROM {table}"
        );
        let any = sql(format!(
            "{select} @by_due WHERE queue = ? AND state IN ({PENDING}, {LEASED}) LIMIT {MAX_ROWS_TO_SORT}"
        ));
        let mut rows = db.rows(any.bind(queue), "iii").await?;
        if rows.len() == MAX_ROWS_TO_SORT {
            let by_id = format!("{select} @by_id WHERE @plus queue = ? ORDER BY id LIMIT {WINDOW}");
            return db.rows(sql(by_id).bind(queue), "iii").await;
        }
        rows.sort_unstable_by_key(|row| row.int(0));
        rows.truncate(WINDOW);
        Ok(rows)
    }

    /// The ids of the oldest rows that can be sent. A row cannot while it waits for its next
    /// attempt, or while an earlier row with its ordering key does.
    async fn sendable(&self, db: &mut dyn Connection) -> sqlx::Result<Vec<i64>> {
        let table = &self.rows.table;
        let mut rows = self.oldest_rows(db).await?;
        self.note_oldest(rows.first().map(|row| row.int(0)));
        let mut held_back: HashSet<i64> =
            rows.iter().filter(|row| row.int(2) > 0).map(|row| row.int(0)).collect();
        if !held_back.is_empty() && self.queue.backend.check_ordering().is_ok() {
            let ids: Vec<i64> = rows.iter().map(|row| row.int(0)).collect();
            let headers =
                sql(format!("SELECT id, headers FROM {table} @by_id WHERE id IN ? ORDER BY id"));
            let mut waiting_keys = HashSet::new();
            for row in db.rows(headers.bind(ids), "ib").await? {
                let Some(key) = without_body(&row, 1).headers.remove(header::ORDERING_KEY) else {
                    continue;
                };
                if held_back.contains(&row.int(0)) || waiting_keys.contains(&key) {
                    held_back.insert(row.int(0));
                    waiting_keys.insert(key);
                }
            }
        }
        rows.retain(|row| !held_back.contains(&row.int(0)));
        rows.truncate(MAX_ROWS);
        Ok(QueueRows::within(&rows, MAX_BYTES))
    }

    /// Applies one settlement to each row of `batch`.
    pub(super) async fn settle(
        &self,
        db: &mut dyn Connection,
        batch: &Batch,
        settlements: &[Settlement],
    ) -> sqlx::Result<()> {
        let mut sent = Vec::new();
        let mut retries: BTreeMap<Retry, Vec<i64>> = BTreeMap::new();
        for (&id, settlement) in batch.ids.iter().zip(settlements) {
            match settlement {
                Settlement::Delete => sent.push(id),
                Settlement::Retry(retry) => retries.entry(*retry).or_default().push(id),
                Settlement::Refuse(headers) => {
                    let refuse = self.rows.update(
                        &format!("queue = ?, headers = ?, state = {FAILED}, due_at = @now, lease = 0, leased_until = 0, crashes = 0"),
                        "id = ? AND lease = ?",
                    );
                    let refuse =
                        refuse.bind(&*self.failure_store.name).bind(encode_headers(headers)?);
                    db.change(refuse.bind(id).bind(batch.token)).await?;
                }
            }
        }
        if !sent.is_empty() {
            self.rows.delete(db, sent).await?;
        }
        for (Retry { wait, unknown_outcomes, pauses_outbox }, ids) in retries {
            let retry = self.rows.update(
                "state = ?, lease = 0, leased_until = @now + ?, crashes = ?",
                "id IN ? AND lease = ?",
            );
            let state = if pauses_outbox { LEASED } else { PENDING };
            let retry = retry.bind(i64::from(state)).bind(wait).bind(i64::from(unknown_outcomes));
            db.change(retry.bind(ids).bind(batch.token)).await?;
        }
        Ok(())
    }

    /// The ids of the messages in the table. It waits for no transaction, and creates nothing.
    pub(super) async fn waiting_ids(&self) -> sqlx::Result<HashSet<String>> {
        let mut db = self.database.source.connect_to_read().await?;
        let select = sql(format!("SELECT headers FROM {} WHERE queue = ?", self.rows.table));
        // Use a transaction, so that a connection pooler keeps the statement on one server
        // connection.
        db.script("BEGIN").await?;
        let rows = db.rows(select.bind(self.rows.queue.as_str()), "b").await?;
        db.script("COMMIT").await?;
        db.close().await;
        Ok(rows.iter().filter_map(|row| without_body(row, 0).headers.remove(header::ID)).collect())
    }
}
