//! The statements that move messages through a table.
//!
//! A row's `state` is 0 while it waits, 1 while it is leased, and 2 in the failure store. `lease` is
//! the token of the claim that took it. The one index leads straight to a queue's next due row, so a
//! claim costs the same behind any backlog.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use percent_encoding::{CONTROLS, percent_encode};

use super::connection::Statement;
use super::{Connection, Dialect, Row, sql};
use crate::codec::{Headers, Packet, header};
use crate::transport::{Claim, Delivery, Lease, Outgoing, Verdict};

const MOST_ROWS_PER_INSERT: usize = 256;
const MOST_BYTES_PER_INSERT: usize = 1 << 20;

/// A row's id, and the token of the claim that took it.
type Receipt = (i64, i64);

/// One queue's rows.
pub(crate) struct Rows {
    /// Quoted.
    pub(crate) table: String,
    pub(crate) queue: String,
    /// Where PostgreSQL tells workers of new rows.
    pub(super) channel: Option<String>,
}

impl Rows {
    /// `table` must be a plain identifier.
    pub(crate) fn new(dialect: &Dialect, table: &str, queue: &str) -> Self {
        Self { table: dialect.quoted(table), queue: queue.to_owned(), channel: None }
    }

    /// Selects from those of the queue's rows in `state` that meet `rest`.
    pub(crate) fn select(&self, columns: &str, state: u8, rest: &str) -> Statement {
        sql(format!(
            "SELECT {columns} FROM {} @by_due WHERE queue = ? AND state = {state} {rest}",
            self.table
        ))
        .bind(self.queue.as_str())
    }

    pub(crate) fn update(&self, changes: &str, rows: &str) -> Statement {
        sql(format!("UPDATE {} @by_id SET {changes} WHERE {rows}", self.table))
    }

    pub(crate) async fn insert(
        &self,
        db: &mut dyn Connection,
        batch: &[Outgoing],
    ) -> sqlx::Result<()> {
        for rows in chunks(batch, |one| one.packet.size()) {
            let values: String = vec!["(?, @now + ?, ?, ?)"; rows.len()].join(", ");
            let mut insert: Statement = sql(format!(
                "INSERT INTO {} (queue, due_at, headers, body) VALUES {values}",
                self.table
            ));
            for Outgoing { packet, delay } in rows {
                insert = insert
                    .bind(self.queue.as_str())
                    .bind(*delay)
                    .bind(json(&packet.headers)?)
                    .bind(packet.body.clone());
            }
            db.change(insert).await?;
        }
        self.notify(db).await
    }

    async fn notify(&self, db: &mut dyn Connection) -> sqlx::Result<()> {
        let Some(channel) = &self.channel else { return Ok(()) };
        db.change(sql("SELECT pg_notify(?, ?)").bind(channel.as_str()).bind(self.queue.as_str()))
            .await
            .map(drop)
    }

    /// How long it is until the first waiting row is due, which may be less than nothing.
    pub(super) async fn next_due(&self, db: &mut dyn Connection) -> sqlx::Result<Option<i64>> {
        db.number(self.select("due_at - @now", 0, "ORDER BY due_at, id LIMIT 1")).await
    }

    pub(super) async fn is_any_due(&self, db: &mut dyn Connection) -> sqlx::Result<bool> {
        Ok(self.next_due(db).await?.is_some_and(|wait| wait <= 0)
            || db.number(self.select("id", 1, "AND leased_until <= @now LIMIT 1")).await?.is_some())
    }

    pub(super) async fn claim(
        &self,
        db: &mut dyn Connection,
        claim: Claim,
    ) -> sqlx::Result<Vec<Delivery>> {
        let expired: Vec<i64> =
            db.numbers(self.select("id", 1, "AND leased_until <= @now @skip")).await?;
        if !expired.is_empty() {
            db.change(
                self.update("state = 0, lease = 0, crashes = crashes + 1", "id IN ?").bind(expired),
            )
            .await?;
        }
        let due: Statement = self.select(
            "id, CAST(octet_length(body) AS @int)",
            0,
            "AND due_at <= @now ORDER BY due_at, id LIMIT ? @skip",
        );
        let ids: Vec<i64> =
            Self::within(&db.rows(due.bind(claim.messages), "ii").await?, claim.bytes);
        self.lease(db, ids, 1, claim.lease).await
    }

    /// The ids of rows of ids and sizes, up to the one that reaches `bytes`.
    pub(crate) fn within(rows: &[Row], bytes: usize) -> Vec<i64> {
        let (mut ids, mut taken): (Vec<i64>, u64) = (Vec::new(), 0);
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
    ) -> sqlx::Result<Vec<Delivery>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let token: i64 = token();
        let update: Statement =
            self.update(&format!("state = {state}, lease = ?, leased_until = @now + ?"), "id IN ?");
        db.change(update.bind(token).bind(length).bind(ids.clone())).await?;
        let select: Statement = sql(format!(
            "SELECT id, due_at, crashes, headers, body FROM {} @by_id WHERE id IN ?",
            self.table
        ));
        let mut rows: Vec<Row> = db.rows(select.bind(ids), "iiibb").await?;
        rows.sort_unstable_by_key(|row| (row.int(1), row.int(0)));
        let delivery = |row: Row| {
            let lease: Lease = Lease::new::<Receipt>(Arc::new((row.int(0), token)));
            Delivery::new(
                packet(&row.bytes(3), row.bytes(4)),
                lease,
                row.int(2).try_into().unwrap_or(0),
            )
        };
        Ok(rows.into_iter().map(delivery).collect())
    }

    pub(super) async fn renew(
        &self,
        db: &mut dyn Connection,
        leases: &[Lease],
        length: Duration,
    ) -> sqlx::Result<Vec<bool>> {
        // A row that is locked is being acknowledged, by a unit that may be frozen. The others cannot wait for that.
        let held: Vec<Option<i64>> = self.still_held(db, leases.iter().collect(), "@skip").await?;
        let ids: Vec<i64> = held.iter().flatten().copied().collect();
        db.change(self.update("leased_until = @now + ?", "id IN ?").bind(length).bind(ids)).await?;
        Ok(held.iter().map(Option::is_some).collect())
    }

    pub(super) async fn settle(
        &self,
        db: &mut dyn Connection,
        batch: &[(Lease, Verdict)],
    ) -> sqlx::Result<Vec<bool>> {
        let held: Vec<Option<i64>> =
            self.still_held(db, batch.iter().map(|(lease, _)| lease).collect(), "@lock").await?;
        let (mut done, mut released, mut is_news): (Vec<i64>, Vec<i64>, bool) =
            (Vec::new(), Vec::new(), false);
        for (id, (_, verdict)) in held.iter().zip(batch) {
            let Some(id) = *id else { continue };
            let (state, headers, delay): (i64, &Headers, Duration) = match verdict {
                Verdict::Done => {
                    done.push(id);
                    continue;
                }
                Verdict::Release => {
                    released.push(id);
                    continue;
                }
                Verdict::Retry { headers, delay } => (0, headers, *delay),
                Verdict::Fail { headers } => (2, headers, Duration::ZERO),
            };
            is_news |= state == 0;
            let rewrite: Statement = self.update("state = ?, headers = ?, due_at = @now + ?, crashes = 0, lease = 0, leased_until = 0", "id = ?");
            db.change(rewrite.bind(state).bind(json(headers)?).bind(delay).bind(id)).await?;
        }
        if !done.is_empty() {
            self.delete(db, done).await?;
        }
        if !released.is_empty() {
            is_news = true;
            db.change(
                self.update(
                    "state = CASE state WHEN 2 THEN 2 ELSE 0 END, lease = 0, leased_until = 0",
                    "id IN ?",
                )
                .bind(released),
            )
            .await?;
        }
        if is_news {
            self.notify(db).await?;
        }
        Ok(held.iter().map(Option::is_some).collect())
    }

    pub(crate) async fn delete(&self, db: &mut dyn Connection, ids: Vec<i64>) -> sqlx::Result<()> {
        db.change(sql(format!("{} WHERE id IN ?", db.dialect().delete_from(&self.table))).bind(ids))
            .await
            .map(drop)
    }

    /// Deletes one leased row, in the caller's transaction. False if the lease has been lost.
    pub(crate) async fn acknowledge(
        &self,
        db: &mut dyn Connection,
        lease: &Lease,
    ) -> sqlx::Result<bool> {
        let Some(&(id, token)) = lease.receipt::<Receipt>() else { return Ok(false) };
        Ok(db
            .change(
                sql(format!("DELETE FROM {} WHERE id = ? AND lease = ?", self.table))
                    .bind(id)
                    .bind(token),
            )
            .await?
            == 1)
    }

    /// For each lease, the id of its row if no other claim has taken that since. It locks the rows.
    async fn still_held(
        &self,
        db: &mut dyn Connection,
        leases: Vec<&Lease>,
        lock: &str,
    ) -> sqlx::Result<Vec<Option<i64>>> {
        let receipts: Vec<Option<Receipt>> =
            leases.iter().map(|lease| lease.receipt().copied()).collect();
        let ids: Vec<i64> = receipts.iter().flatten().map(|(id, _)| *id).collect();
        let select: Statement = sql(format!(
            "SELECT id, lease FROM {} @by_id WHERE id IN ? ORDER BY id {lock}",
            self.table
        ));
        let current: HashSet<Receipt> = db
            .rows(select.bind(ids), "ii")
            .await?
            .iter()
            .map(|row| (row.int(0), row.int(1)))
            .collect();
        Ok(receipts.iter().map(|receipt| Some(current.get(receipt.as_ref()?)?.0)).collect())
    }

    pub(crate) async fn is_empty(&self, db: &mut dyn Connection) -> sqlx::Result<bool> {
        // One statement, so that a row cannot slip between the two states unseen.
        let select: Statement = sql(format!(
            "SELECT id FROM {} @by_due WHERE queue = ? AND state < 2 LIMIT 1",
            self.table
        ));
        Ok(db.number(select.bind(self.queue.as_str())).await?.is_none())
    }
}

/// Splits rows over `INSERT`s. Powers of two keep the number of prepared statements small.
pub(crate) fn chunks<T>(mut rest: &[T], size: fn(&T) -> usize) -> impl Iterator<Item = &[T]> {
    std::iter::from_fn(move || {
        let sums = rest.iter().take(MOST_ROWS_PER_INSERT).scan(0, |sum: &mut usize, row| {
            *sum += size(row);
            Some(*sum)
        });
        let fitting: usize = sums.take_while(|sum| *sum <= MOST_BYTES_PER_INSERT).count();
        rest.split_off(..1 << fitting.max(1).ilog2())
    })
}

/// Headers that somebody else wrote badly are kept, so that the failure store can show them.
pub(crate) fn packet(headers: &[u8], body: Bytes) -> Packet {
    let headers: Headers = serde_json::from_slice(headers).unwrap_or_else(|_| {
        const ESCAPED: &percent_encoding::AsciiSet = &CONTROLS.add(b'%');
        Headers::from([(
            header::UNREADABLE.to_owned(),
            percent_encode(headers, ESCAPED).to_string(),
        )])
    });
    Packet::new(headers, body)
}

fn json(headers: &Headers) -> sqlx::Result<String> {
    serde_json::to_string(headers).map_err(|error| sqlx::Error::Encode(error.into()))
}

/// The random end of a UUID, which is never 0, and differs between processes that start together.
pub(crate) fn token() -> i64 {
    uuid::Uuid::now_v7().as_u64_pair().1.cast_signed()
}
