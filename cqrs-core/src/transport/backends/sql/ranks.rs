//! Ranks, which make the messages of different fairness keys take turns.
//!
//! This is start-time fair queueing. A message's rank is the next after that of its key's last
//! message, but at least the rank that the queue has reached. A flood so runs far ahead of the queue,
//! and another key's message lands at its front.
//!
//! A ranked row is `PENDING` with a negative `due_at`, so the queue's index gives the rows in the order
//! of their ranks. Its `leased_until` says since when it has been due. A row that is not yet due is
//! `UNRANKED`, and a claim ranks it later.
//!
//! The counters are rows of `cqrs_shared`. On a server, a sender advances them in a short transaction
//! of its own, so that it holds no lock through the user's.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use super::row_state::{PENDING, UNRANKED};
use super::{QueueRows, decode_packet};
use crate::codec::header;
use crate::db::{Connection, Schema, millis, records, sql};
use crate::transport::Outgoing;
use crate::transport::digest::digest;

/// The `due_at` of the rank 0. Below it lie the numbers of keys, which [`limits`](super::limits) uses.
pub(super) const FIRST_RANK: i64 = -(1 << 62);

/// A `due_at` above this is a time.
pub(super) const LAST_RANK: i64 = -(1 << 61);

/// A counter is forgotten when it has not been used for this long.
const COUNTER_LIFETIME: Duration = Duration::from_secs(30 * 24 * 3600);

/// The most rows that one claim ranks, and the most keys in one statement.
const MAX_ROWS: usize = 2048;

/// The fairness key of a message that can be ranked when it is sent. One that has failed is left for a
/// claim to rank, so that a failure transport keeps its messages in the order of their times.
fn key_to_rank(message: &Outgoing) -> Option<&str> {
    let is_due = message.delay.is_zero() && message.packet.ordering_key().is_none();
    let has_failed = || message.packet.header(header::HISTORY).is_some();
    message.packet.fairness_key().filter(|_| is_due && message.rank.is_none() && !has_failed())
}

/// The keys of the messages in `batch` that can be ranked now, in order.
pub(super) fn keys_to_rank(batch: &[Outgoing]) -> Vec<String> {
    batch.iter().filter_map(key_to_rank).map(str::to_owned).collect()
}

/// The rank of each message in `batch`, given the ranks that were `taken` for those keys.
pub(super) fn of_each(batch: &[Outgoing], taken: Vec<i64>) -> Vec<Option<i64>> {
    let mut taken = taken.into_iter();
    batch.iter().map(|it| it.rank.or_else(|| key_to_rank(it).and_then(|_| taken.next()))).collect()
}

/// The fairness key in a row's headers.
pub(super) fn key_in(headers: &[u8]) -> String {
    decode_packet(headers, Default::default()).fairness_key().unwrap_or_default().to_owned()
}

impl QueueRows {
    /// The name of the counter with the rank that the queue has reached.
    fn progress_row(&self) -> String {
        format!("rank:{}", digest(&[&self.table, &self.queue]))
    }

    /// Gives the `due_at` for one message of each of the keys, which may repeat.
    pub(super) async fn take_ranks(
        &self,
        db: &mut dyn Connection,
        keys: &[String],
    ) -> sqlx::Result<Vec<i64>> {
        let mut counts = HashMap::<&str, i64>::new();
        keys.iter().for_each(|key| *counts.entry(key).or_default() += 1);
        // Sorted, so that two transactions lock the counters in the same order.
        let counters: BTreeMap<String, (&str, i64)> = counts
            .into_iter()
            .map(|(key, count)| {
                (format!("rank:{}", digest(&[&self.table, &self.queue, key])), (key, count))
            })
            .collect();

        let reached =
            sql("SELECT amount FROM cqrs_shared WHERE name = ?").bind(self.progress_row());
        let reached = db.number(reached).await?.unwrap_or(0);
        let dialect = db.dialect();
        let (amount, expires_at) = (dialect.inserted("amount"), dialect.inserted("expires_at"));
        let advance = format!(
            "INSERT INTO cqrs_shared (name, owner, amount, expires_at) SELECT c0, '', ? + c1, @now + {} FROM {} {}",
            millis(COUNTER_LIFETIME),
            dialect.records("ti"),
            dialect.or_update(&format!(
                "amount = {amount} + CASE WHEN cqrs_shared.amount > ? THEN cqrs_shared.amount - ? ELSE 0 END, expires_at = {expires_at}"
            ))
        );
        let read =
            format!("SELECT name, amount - c1 FROM {}", dialect.named_rows(Schema::SHARED, "ti"));

        let mut next = HashMap::new();
        let all: Vec<_> = counters.iter().map(|(name, (_, count))| (name, count)).collect();
        for chunk in all.chunks(MAX_ROWS) {
            let given = records(chunk)?;
            db.change(sql(&advance).bind(reached).bind(given.as_str()).bind(reached).bind(reached))
                .await?;
            let firsts = db.rows(sql(&read).bind(given), "bi").await?;
            next.extend(
                firsts.iter().filter_map(|row| Some((counters.get(&row.text(0))?.0, row.int(1)))),
            );
        }
        let ranks = keys.iter().map(|key| {
            let rank = next.entry(key).or_insert(reached);
            *rank += 1;
            FIRST_RANK + (*rank - 1).clamp(0, LAST_RANK - FIRST_RANK - 1)
        });
        Ok(ranks.collect())
    }

    /// Ranks rows that have become due. Returns whether more may be left.
    pub(super) async fn rank_due(&self, db: &mut dyn Connection) -> sqlx::Result<bool> {
        let due = self.select(
            "id, headers",
            UNRANKED,
            &format!("AND due_at <= (SELECT @now) ORDER BY due_at, id LIMIT {MAX_ROWS} @skip"),
        );
        let due = db.rows(due, "ib").await?;
        if due.is_empty() {
            return Ok(false);
        }
        let keys: Vec<String> = due.iter().map(|row| key_in(&row.bytes(1))).collect();
        let ranks = self.take_ranks(db, &keys).await?;
        let rows = due.iter().zip(ranks).map(|(row, rank)| (row.int(0), rank));
        let changes = format!("leased_until = @now, state = {PENDING}, due_at = c1");
        self.update_each(db, "ii", &changes, &rows.collect::<Vec<_>>(), |row| row.0).await?;
        Ok(due.len() == MAX_ROWS)
    }

    /// Records that the queue has reached the row with this `due_at`. It waits for no other claim,
    /// since that records much the same.
    pub(super) async fn record_progress(
        &self,
        db: &mut dyn Connection,
        due_at: i64,
    ) -> sqlx::Result<()> {
        if !(FIRST_RANK..LAST_RANK).contains(&due_at) {
            return Ok(());
        }
        let name = self.progress_row();
        let find = |lock: &str| {
            sql(format!("SELECT amount FROM cqrs_shared WHERE name = ? {lock}")).bind(name.as_str())
        };
        let write = match db.number(find("@skip")).await? {
            Some(amount) if amount == due_at - FIRST_RANK => return Ok(()),
            Some(_) => "UPDATE cqrs_shared SET amount = ?, expires_at = ? WHERE name = ?",
            None if db.number(find("")).await?.is_some() => return Ok(()),
            None => {
                "@insert INTO cqrs_shared (amount, expires_at, name, owner) VALUES (?, ?, ?, '')@if_new"
            }
        };
        db.change(sql(write).bind(due_at - FIRST_RANK).bind(i64::MAX).bind(name)).await.map(drop)
    }
}
