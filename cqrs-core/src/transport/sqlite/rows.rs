//! The statements that move messages through the table.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use percent_encoding::{CONTROLS, percent_encode};
use sqlx::query::Query;
use sqlx::sqlite::{SqliteArguments, SqliteRow};
use sqlx::{AssertSqlSafe, Connection, Row, Sqlite, SqliteConnection};

use crate::codec::{Headers, Packet, header};
use crate::transport::{Claim, Delivery, Lease, Outgoing, Verdict};

/// Writers take the lock up front. One that upgraded from a read could fail without waiting.
pub(super) const BEGIN: &str = "BEGIN IMMEDIATE";

/// What [`deliveries`] reads. The casts make sure that no row which another program wrote stops a claim.
pub(super) const DELIVERY: &str = "RETURNING id, CAST(due_at AS INTEGER), CAST(crashes AS INTEGER), CAST(headers AS BLOB), CAST(body AS BLOB)";

const MOST_ROWS_PER_INSERT: usize = 256;

/// A row's id, and the token of the claim that took it.
type Receipt = (i64, i64);

/// One queue's rows. In its statements `{t}` is the table, and `{here}` selects the queue by `?1`.
pub(super) struct Rows {
    table: String,
    queue: String,
}

impl Rows {
    /// `table` must be a plain identifier.
    pub(super) fn new(table: &str, queue: String) -> Self {
        Self { table: format!("\"{table}\""), queue }
    }

    pub(super) fn sql(&self, template: &str) -> Query<'_, Sqlite, SqliteArguments> {
        let sql: String =
            template.replace("{here}", "queue = ?1 AND failed = 0").replace("{t}", &self.table);
        sqlx::query(AssertSqlSafe(sql)).bind(&self.queue)
    }

    pub(super) async fn insert(
        &self,
        db: &mut SqliteConnection,
        mut batch: &[Outgoing],
    ) -> sqlx::Result<()> {
        let mut tx = db.begin_with(BEGIN).await?;
        let now: i64 = now();
        while !batch.is_empty() {
            // Powers of two keep the number of prepared statements small.
            let (rows, rest) = batch.split_at(MOST_ROWS_PER_INSERT.min(1 << batch.len().ilog2()));
            let row = |first: usize| format!("(?1, ?{first}, ?{}, ?{})", first + 1, first + 2);
            let values: String =
                (2..).step_by(3).take(rows.len()).map(row).collect::<Vec<String>>().join(", ");
            let mut insert = self
                .sql(&format!("INSERT INTO {{t}} (queue, due_at, headers, body) VALUES {values}"));
            for Outgoing { packet, delay } in rows {
                insert = insert
                    .bind(after(now, *delay))
                    .bind(json(&packet.headers)?)
                    .bind(&packet.body[..]);
            }
            insert.execute(&mut *tx).await?;
            batch = rest;
        }
        tx.commit().await
    }

    pub(super) async fn claim(
        &self,
        db: &mut SqliteConnection,
        claim: Claim,
    ) -> sqlx::Result<Vec<Delivery>> {
        // An idle worker only reads, and so never makes a writer wait.
        let any_due = self.sql(
            "SELECT EXISTS (SELECT 1 FROM {t} WHERE {here} AND lease IS NULL AND due_at <= ?2)
                 OR EXISTS (SELECT 1 FROM {t} WHERE {here} AND lease IS NOT NULL AND leased_until <= ?2)",
        );
        if !any_due.bind(now()).fetch_one(&mut *db).await?.try_get::<bool, _>(0)? {
            return Ok(Vec::new());
        }

        let mut tx = db.begin_with(BEGIN).await?;
        let now: i64 = now();
        let recover = self.sql(
            "UPDATE {t} SET lease = NULL, leased_until = NULL, crashes = crashes + 1
             WHERE {here} AND lease IS NOT NULL AND leased_until <= ?2",
        );
        recover.bind(now).execute(&mut *tx).await?;

        let token: i64 = new_token();
        let lease = self.sql(&format!(
            "UPDATE {{t}} SET lease = ?2, leased_until = ?3 WHERE id IN (
                 SELECT id FROM (
                     SELECT id, sum(size) OVER (ORDER BY due_at, id) - size AS before FROM (
                         SELECT id, due_at, octet_length(body) AS size FROM {{t}}
                         WHERE {{here}} AND lease IS NULL AND due_at <= ?4 ORDER BY due_at, id LIMIT ?5
                     )
                 ) WHERE before < ?6
             ) {DELIVERY}"
        ));
        let lease = lease
            .bind(token)
            .bind(after(now, claim.lease))
            .bind(now)
            .bind(count(claim.messages))
            .bind(count(claim.bytes));
        let claimed: Vec<Delivery> = deliveries(lease.fetch_all(&mut *tx).await?, token)?;
        tx.commit().await.map(|()| claimed)
    }

    pub(super) async fn renew(
        &self,
        db: &mut SqliteConnection,
        leases: &[Lease],
        length: Duration,
    ) -> sqlx::Result<Vec<bool>> {
        let mut tx = db.begin_with(BEGIN).await?;
        let held: Vec<Option<i64>> = self.still_held(&mut tx, leases.iter()).await?;
        let ids: Vec<i64> = held.iter().flatten().copied().collect();
        let extend = self
            .sql("UPDATE {t} SET leased_until = ?3 WHERE id IN (SELECT value FROM json_each(?2))");
        extend.bind(json(&ids)?).bind(after(now(), length)).execute(&mut *tx).await?;
        tx.commit().await?;
        Ok(held.iter().map(Option::is_some).collect())
    }

    pub(super) async fn settle(
        &self,
        db: &mut SqliteConnection,
        batch: &[(Lease, Verdict)],
    ) -> sqlx::Result<Vec<bool>> {
        let mut tx = db.begin_with(BEGIN).await?;
        let held: Vec<Option<i64>> =
            self.still_held(&mut tx, batch.iter().map(|(lease, _)| lease)).await?;
        let (mut done, mut released): (Vec<i64>, Vec<i64>) = (Vec::new(), Vec::new());
        for (id, (_, verdict)) in held.iter().zip(batch) {
            let Some(id) = *id else { continue };
            match verdict {
                Verdict::Done => done.push(id),
                Verdict::Release => released.push(id),
                Verdict::Retry { headers, delay } => {
                    self.rewrite(&mut tx, id, headers, *delay, false).await?
                }
                Verdict::Fail { headers } => {
                    self.rewrite(&mut tx, id, headers, Duration::ZERO, true).await?
                }
            }
        }
        for (ids, action) in [
            (done, "DELETE FROM {t}"),
            (released, "UPDATE {t} SET lease = NULL, leased_until = NULL"),
        ] {
            if !ids.is_empty() {
                let change =
                    self.sql(&format!("{action} WHERE id IN (SELECT value FROM json_each(?2))"));
                change.bind(json(&ids)?).execute(&mut *tx).await?;
            }
        }
        tx.commit().await?;
        Ok(held.iter().map(Option::is_some).collect())
    }

    async fn rewrite(
        &self,
        db: &mut SqliteConnection,
        id: i64,
        headers: &Headers,
        delay: Duration,
        fail: bool,
    ) -> sqlx::Result<()> {
        let update = self.sql(
            "UPDATE {t} SET headers = ?3, due_at = ?4, failed = ?5, crashes = 0,
                            lease = NULL, leased_until = NULL
             WHERE id = ?2",
        );
        update
            .bind(id)
            .bind(json(headers)?)
            .bind(after(now(), delay))
            .bind(fail)
            .execute(db)
            .await?;
        Ok(())
    }

    /// For each lease, the id of its row if no other claim has taken that since.
    async fn still_held(
        &self,
        db: &mut SqliteConnection,
        leases: impl Iterator<Item = &Lease>,
    ) -> sqlx::Result<Vec<Option<i64>>> {
        let receipts: Vec<Option<Receipt>> = leases.map(|lease| lease.receipt().copied()).collect();
        let ids: Vec<i64> = receipts.iter().flatten().map(|(id, _)| *id).collect();
        let select = self.sql(
            "SELECT id, lease FROM {t} WHERE id IN (SELECT value FROM json_each(?2)) AND typeof(lease) = 'integer'",
        );
        let rows: Vec<SqliteRow> = select.bind(json(&ids)?).fetch_all(db).await?;
        let current: HashSet<Receipt> = rows
            .iter()
            .map(|row| Ok((row.try_get(0)?, row.try_get(1)?)))
            .collect::<sqlx::Result<_>>()?;
        Ok(receipts.iter().map(|receipt| Some(current.get(receipt.as_ref()?)?.0)).collect())
    }

    pub(super) async fn is_empty(&self, db: &mut SqliteConnection) -> sqlx::Result<bool> {
        let select = self.sql(
            "SELECT NOT EXISTS (SELECT 1 FROM {t} WHERE {here} AND lease IS NULL)
                AND NOT EXISTS (SELECT 1 FROM {t} WHERE {here} AND lease IS NOT NULL)",
        );
        select.fetch_one(db).await?.try_get(0)
    }
}

/// The rows that the claim `token` took, in the order of their queue.
pub(super) fn deliveries(rows: Vec<SqliteRow>, token: i64) -> sqlx::Result<Vec<Delivery>> {
    let mut claimed: Vec<((i64, i64), Delivery)> = Vec::with_capacity(rows.len());
    for row in rows {
        let id: i64 = row.try_get(0)?;
        let delivery: Delivery = Delivery {
            packet: packet(row.try_get(3)?, row.try_get(4)?),
            lease: Lease::new::<Receipt>(Arc::new((id, token))),
            crashes: u32::try_from(row.try_get::<i64, _>(2)?).unwrap_or(0),
        };
        claimed.push(((row.try_get(1)?, id), delivery));
    }
    claimed.sort_unstable_by_key(|(place, _)| *place);
    Ok(claimed.into_iter().map(|(_, delivery)| delivery).collect())
}

/// Headers that somebody else wrote badly are kept, so that the failure store can show them.
pub(super) fn packet(headers: &[u8], body: Vec<u8>) -> Packet {
    let headers: Headers = serde_json::from_slice(headers).unwrap_or_else(|_| {
        const ESCAPED: &percent_encoding::AsciiSet = &CONTROLS.add(b'%');
        Headers::from([(
            header::UNREADABLE.to_owned(),
            percent_encode(headers, ESCAPED).to_string(),
        )])
    });
    Packet { headers, body: body.into() }
}

pub(super) fn json(value: &impl serde::Serialize) -> sqlx::Result<String> {
    serde_json::to_string(value).map_err(|error| sqlx::Error::Encode(error.into()))
}

/// The random end of a UUID, which differs between processes that start at the same instant.
pub(super) fn new_token() -> i64 {
    uuid::Uuid::now_v7().as_u64_pair().1.cast_signed()
}

/// Milliseconds since 1970.
pub(super) fn now() -> i64 {
    count(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis())
}

/// Rounds up, and makes up for the rounding of `now`, so that nothing is ever due early.
pub(super) fn after(now: i64, wait: Duration) -> i64 {
    if wait.is_zero() {
        now
    } else {
        now.saturating_add(count(wait.as_nanos().div_ceil(1_000_000) + 1))
    }
}

pub(super) fn count(value: impl TryInto<i64>) -> i64 {
    value.try_into().unwrap_or(i64::MAX)
}
