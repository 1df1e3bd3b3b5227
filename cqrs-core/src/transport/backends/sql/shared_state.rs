//! Shared state in the table `cqrs_shared`. A row counts only until its `expires_at`.
//!
//! | `name` | `owner` | `amount` |
//! |---|---|---|
//! | `key:` and a deduplication key's digest | the message's id | 0 while reserved, 1 once confirmed |
//! | `limits:` and the digest of a table and a queue | | nothing; this row is the lock for the limits of fairness keys |
//! | `job-` and more | see the store of jobs | |
//! | `pause:` and a queue's digest | the queue's identity | |
//! | `rank:` and the digest of a table and a queue | | the rank that the queue has reached |
//! | `rank:` and the digest of those and a fairness key | | the key's next rank |
//! | `rate:` and a transport's digest | | its uses; this row is the lock for the rate limit |
//! | the same, `:` and the row's `expires_at` | | the permits that expire then |
//! | `schedule:` and a schedule's digest | its progress | |
//! | `sent:` and the digest of a table, a queue and a schedule | | the last tick that the queue has taken |
//! | `stop` | | how many times workers were told to stop |
//! | `transaction:` and the number of a database session | | |
//! | `worker:` and a running worker's id | its status | |

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{QueueRows, keys};
use crate::db::{Access, Connection, Database, Schema, purge, sql, transact};
use crate::message::OfTick;
use crate::transport::TransportError;
use crate::transport::digest::digest;
use crate::transport::shared_state::{
    DeduplicationKey, KeyOutcome, Quota, RateLimit, Selector, SharedStateStore, Signals, Update,
};

const PURGE_INTERVAL: Duration = Duration::from_secs(10);

/// The `expires_at` of a row that is kept for good.
const NEVER_EXPIRES: i64 = i64::MAX;
/// The `expires_at` of a placeholder row, which the same transaction fills in.
const EXPIRED: i64 = 0;

pub(crate) struct SqlStateStore {
    database: Arc<Database>,
    purged_at: Mutex<Option<Instant>>,
}

impl SqlStateStore {
    pub(crate) fn new(database: Arc<Database>) -> Self {
        Self { database, purged_at: Mutex::default() }
    }

    /// A store in a SQLite file of its own, for an app that has no other place for shared state.
    #[cfg(feature = "sqlite")]
    pub(crate) fn in_file(file: &str) -> Self {
        let schema = Schema(vec![(Schema::SHARED.to_owned(), crate::db::Layout::Shared)]);
        Self::new(Arc::new(Database::new(crate::db::sqlite::from_file(file), schema, true)))
    }

    /// Deletes expired rows now and then. Operations that add rows call it, so the table does not
    /// grow.
    async fn purge_if_due(&self) -> Result<(), TransportError> {
        if self.purged_at.lock().is_some_and(|at| at.elapsed() < PURGE_INTERVAL) {
            return Ok(());
        }
        *self.purged_at.lock() = Some(Instant::now());
        purge(&self.database, Schema::SHARED).await
    }
}

#[async_trait]
impl SharedStateStore for SqlStateStore {
    async fn reserve_keys(
        &self,
        keys: &[DeduplicationKey],
        timeout: Duration,
    ) -> Result<Option<Vec<bool>>, TransportError> {
        self.purge_if_due().await?;
        transact!(self.database, Access::Write, |db| keys::reserve(db, keys, timeout))
    }

    async fn settle_keys(
        &self,
        keys: &[DeduplicationKey],
        outcome: KeyOutcome,
    ) -> Result<(), TransportError> {
        if outcome == KeyOutcome::Release {
            self.purge_if_due().await?;
        }
        transact!(self.database, Access::Write, |db| keys::settle(db, keys, outcome))
    }

    async fn acquire(
        &self,
        bucket: &str,
        limit: RateLimit,
        wanted: u32,
    ) -> Result<Quota, TransportError> {
        if wanted > 0 {
            self.purge_if_due().await?;
        }
        let access = if wanted > 0 { Access::Write } else { Access::Read };
        transact!(self.database, access, |db| acquire(db, bucket, limit, wanted))
    }

    async fn signal_stop(&self) -> Result<(), TransportError> {
        transact!(self.database, Access::Write, |db| increment(db, "stop", 1, NEVER_EXPIRES))
    }

    async fn set_paused(&self, queue: &str, is_paused: bool) -> Result<(), TransportError> {
        let name = format!("pause:{}", digest(&[queue]));
        let expires_at = if is_paused { NEVER_EXPIRES } else { EXPIRED };
        transact!(self.database, Access::Write, |db| async {
            ensure_row(db, &name, expires_at).await?;
            let set = sql("UPDATE cqrs_shared SET owner = ?, expires_at = ? WHERE name = ?");
            db.change(set.bind(queue).bind(expires_at).bind(name.as_str())).await.map(drop)
        })
    }

    async fn signals(&self) -> Result<Signals, TransportError> {
        let select = || {
            sql("SELECT name, owner, amount FROM cqrs_shared WHERE name = 'stop' UNION ALL \
                 SELECT name, owner, amount FROM cqrs_shared @by_id WHERE name > 'pause:' AND name < 'pause;' AND @plus expires_at > 0")
        };
        let rows = transact!(self.database, Access::Read, |db| db.rows(select(), "bbi"))?;
        let (stop, paused): (Vec<_>, Vec<_>) = rows.iter().partition(|row| row.bytes(0) == "stop");
        let stops = stop.first().map_or(0, |row| row.int(2));
        Ok(Signals { stops, paused: paused.iter().map(|row| row.text(1)).collect() })
    }

    async fn read(&self, selector: Selector<'_>) -> Result<Vec<String>, TransportError> {
        transact!(self.database, Access::Read, |db| read(db, selector, ""))
    }

    async fn write(&self, update: Update<'_>) -> Result<bool, TransportError> {
        if let Update::Heartbeat { .. } = update {
            self.purge_if_due().await?;
        }
        transact!(self.database, Access::Write, |db| write(db, update))
    }
}

fn schedule_row(schedule: &str) -> String {
    format!("schedule:{}", digest(&[schedule]))
}

/// `lock` ends the statement that selects a schedule's progress.
async fn read(
    db: &mut dyn Connection,
    selector: Selector<'_>,
    lock: &str,
) -> sqlx::Result<Vec<String>> {
    let select = match selector {
        Selector::Progress { schedule } => {
            sql(format!("SELECT owner FROM cqrs_shared WHERE name = ? {lock}"))
                .bind(schedule_row(schedule))
        }
        // `;` follows `:` in ASCII, so this range is all names with the prefix.
        Selector::Workers => sql(
            "SELECT owner FROM cqrs_shared @by_id WHERE name > 'worker:' AND name < 'worker;' AND expires_at > @now",
        ),
    };
    let rows = db.rows(select, "b").await?;
    Ok(rows.iter().map(|row| row.text(0)).collect())
}

async fn write(db: &mut dyn Connection, update: Update<'_>) -> sqlx::Result<bool> {
    let statement = match update {
        Update::Progress { schedule, old, new } => {
            let name = schedule_row(schedule);
            ensure_row(db, &name, NEVER_EXPIRES).await?;
            let current = read(db, Selector::Progress { schedule }, "@lock").await?.pop();
            if current.unwrap_or_default() != old {
                return Ok(false);
            }
            sql("UPDATE cqrs_shared SET owner = ? WHERE name = ?").bind(new).bind(name)
        }
        Update::Heartbeat { worker, status, ttl } => {
            let name = format!("worker:{worker}");
            ensure_row(db, &name, EXPIRED).await?;
            sql("UPDATE cqrs_shared SET owner = ?, expires_at = @now + ? WHERE name = ?")
                .bind(status)
                .bind(ttl)
                .bind(name)
        }
    };
    db.change(statement).await?;
    Ok(true)
}

/// Records that a queue takes a schedule's tick. False if it has taken this tick or a later one
/// before.
pub(super) async fn take_tick(
    db: &mut dyn Connection,
    rows: &QueueRows,
    tick: &OfTick,
) -> sqlx::Result<bool> {
    let name = format!("sent:{}", digest(&[&rows.table, &rows.queue, &tick.schedule]));
    ensure_row(db, &name, NEVER_EXPIRES).await?;
    let raise = sql("UPDATE cqrs_shared SET amount = ? WHERE name = ? AND amount < ?");
    Ok(db.change(raise.bind(tick.at).bind(name).bind(tick.at)).await? == 1)
}

/// Inserts an empty row unless one of that name exists.
async fn ensure_row(db: &mut dyn Connection, name: &str, expires_at: i64) -> sqlx::Result<()> {
    let insert = sql(
        "INSERT INTO cqrs_shared (name, owner, amount, expires_at) VALUES (?, '', 0, ?)@or_lock",
    );
    db.change(insert.bind(name).bind(expires_at)).await.map(drop)
}

/// Locks the row `name` until the transaction ends. A missing row is created first.
pub(super) async fn lock(db: &mut dyn Connection, name: &str) -> sqlx::Result<()> {
    let select = || sql("SELECT amount FROM cqrs_shared WHERE name = ? @lock").bind(name);
    while db.number(select()).await?.is_none() {
        ensure_row(db, name, NEVER_EXPIRES).await?;
    }
    Ok(())
}

/// Adds to a row's amount, which also locks the row. A missing row is created first.
async fn increment(
    db: &mut dyn Connection,
    name: &str,
    amount: i64,
    expires_at: i64,
) -> sqlx::Result<()> {
    let update =
        || sql("UPDATE cqrs_shared SET amount = amount + ? WHERE name = ?").bind(amount).bind(name);
    while db.change(update()).await? == 0 {
        ensure_row(db, name, expires_at).await?;
    }
    Ok(())
}

async fn acquire(
    db: &mut dyn Connection,
    bucket: &str,
    limit: RateLimit,
    wanted: u32,
) -> sqlx::Result<Quota> {
    let name = format!("rate:{}", digest(&[bucket]));
    if wanted > 0 {
        // Locks the bucket, so that two workers cannot take the same permits.
        increment(db, &name, 1, NEVER_EXPIRES).await?;
    }
    let select = sql(
        "SELECT CAST(sum(amount) AS @int), min(expires_at) - @now, @now FROM cqrs_shared @by_id WHERE name > ? AND name < ? AND expires_at > @now",
    );
    let rows = db.rows(select.bind(format!("{name}:")).bind(format!("{name};")), "iii").await?;
    let row = rows.first().ok_or(sqlx::Error::RowNotFound)?;
    let in_use = row.int(0).unsigned_abs();
    let next_expiry = row.optional(1).map(|millis| Duration::from_millis(millis.unsigned_abs()));
    let quota = limit.quota(wanted, in_use, next_expiry);
    if quota.granted > 0 {
        let expires_at = limit.expires_at(row.int(2).unsigned_abs()).cast_signed();
        increment(db, &format!("{name}:{expires_at}"), quota.granted.into(), expires_at).await?;
    }
    Ok(quota)
}
