//! Shared state in the table `cqrs_shared`. A row counts only until its `expires_at`.
//!
//! | `name` | `owner` | `amount` |
//! |---|---|---|
//! | `key:` and a deduplication key's digest | the message's id | 0 while reserved, 1 once confirmed |
//! | `rate:` and a transport's digest | | its uses; it is locked while the next rows change |
//! | the same, `:` and the row's `expires_at` | | the messages that count until then |
//! | `schedule:` and a schedule's digest | its progress (`schedule/progress.rs`) | |
//! | `sent:` and the digest of a table, a queue and a schedule | | the last tick that the queue has taken |
//! | `stop` | | how often workers were told to stop |
//! | `worker:` and a running worker's id | its note (`worker/presence.rs`) | |

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::QueueRows;
use crate::db::{Access, Connection, Database, Schema, purge, sql, transact};
use crate::message::OfTick;
use crate::transport::digest::digest;
use crate::transport::{DeduplicationKey, Quota, RateLimit, SharedStateStore, TransportError};

const PURGE_EVERY: Duration = Duration::from_secs(10);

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

    /// Whoever adds rows also clears those that have expired, so the table does not grow.
    async fn tidy(&self) -> Result<(), TransportError> {
        if self.purged_at.lock().is_some_and(|at| at.elapsed() < PURGE_EVERY) {
            return Ok(());
        }
        *self.purged_at.lock() = Some(Instant::now());
        purge(&self.database, Schema::SHARED).await
    }
}

#[async_trait]
impl SharedStateStore for SqlStateStore {
    async fn reserve(
        &self,
        keys: &[DeduplicationKey],
        hold: Duration,
    ) -> Result<Option<Vec<bool>>, TransportError> {
        self.tidy().await?;
        transact!(self.database, Access::Write, |db| reserve(db, keys, hold))
    }

    async fn confirm(&self, keys: &[DeduplicationKey]) -> Result<(), TransportError> {
        transact!(self.database, Access::Write, |db| async {
            for key in keys {
                let update = sql(
                    "UPDATE cqrs_shared SET amount = 1, expires_at = @now + ? WHERE name = ? AND owner = ?",
                );
                db.change(update.bind(key.ttl).bind(name_of(key)).bind(key.owner.as_str())).await?;
            }
            Ok(())
        })
    }

    async fn free(&self, keys: &[DeduplicationKey]) -> Result<(), TransportError> {
        self.tidy().await?;
        transact!(self.database, Access::Write, |db| free(db, keys.iter().collect()))
    }

    async fn spend(
        &self,
        bucket: &str,
        rate: RateLimit,
        wanted: u32,
    ) -> Result<Quota, TransportError> {
        if wanted > 0 {
            self.tidy().await?;
        }
        transact!(self.database, wanted > 0, |db| spend(db, bucket, rate, wanted))
    }

    async fn stops(&self, more: u32) -> Result<i64, TransportError> {
        transact!(self.database, more > 0, |db| async {
            if more > 0 {
                add(db, "stop", more.into(), i64::MAX).await?;
            }
            Ok(db
                .number(sql("SELECT amount FROM cqrs_shared WHERE name = 'stop'"))
                .await?
                .unwrap_or(0))
        })
    }

    async fn announce(
        &self,
        worker: &str,
        note: &str,
        ttl: Duration,
    ) -> Result<(), TransportError> {
        self.tidy().await?;
        let name: &str = &format!("worker:{worker}");
        transact!(self.database, Access::Write, |db| async {
            make_row(db, name, 0).await?;
            let update =
                sql("UPDATE cqrs_shared SET owner = ?, expires_at = @now + ? WHERE name = ?");
            db.change(update.bind(note).bind(ttl).bind(name)).await.map(drop)
        })
    }

    async fn progress(&self, schedule: &str) -> Result<String, TransportError> {
        transact!(self.database, Access::Read, |db| progress(db, schedule, ""))
    }

    async fn advance(&self, schedule: &str, old: &str, new: &str) -> Result<bool, TransportError> {
        let name: &str = &row_of(schedule);
        transact!(self.database, Access::Write, |db| async {
            make_row(db, name, i64::MAX).await?;
            let is_unchanged = progress(db, schedule, "@lock").await? == old;
            if is_unchanged {
                db.change(
                    sql("UPDATE cqrs_shared SET owner = ? WHERE name = ?").bind(new).bind(name),
                )
                .await?;
            }
            Ok(is_unchanged)
        })
    }

    async fn workers(&self) -> Result<Vec<String>, TransportError> {
        let select = "SELECT owner FROM cqrs_shared @by_id WHERE name > 'worker:' AND name < 'worker;' AND expires_at > @now";
        let rows = transact!(self.database, Access::Read, |db| db.rows(sql(select), "b"))?;
        Ok(rows.iter().map(|row| String::from_utf8_lossy(&row.bytes(0)).into_owned()).collect())
    }
}

fn row_of(schedule: &str) -> String {
    format!("schedule:{}", digest(&[schedule]))
}

async fn progress(db: &mut dyn Connection, schedule: &str, lock: &str) -> sqlx::Result<String> {
    let select = sql(format!("SELECT owner FROM cqrs_shared WHERE name = ? {lock}"));
    let rows = db.rows(select.bind(row_of(schedule)), "b").await?;
    Ok(rows
        .first()
        .map(|row| String::from_utf8_lossy(&row.bytes(0)).into_owned())
        .unwrap_or_default())
}

fn name_of(key: &DeduplicationKey) -> String {
    format!("key:{}", digest(&[&key.name]))
}

/// Takes a key that is free or has expired, for `time`. `Ok(None)` if it did, and otherwise whether
/// its holder has confirmed it.
pub(crate) async fn take_key(
    db: &mut dyn Connection,
    key: &DeduplicationKey,
    is_confirmed: bool,
    time: Duration,
) -> sqlx::Result<Option<bool>> {
    let name = name_of(key);
    loop {
        let take = if db.dialect().is_mysql {
            make_row(db, &name, 0).await?;
            sql(
                "UPDATE cqrs_shared SET owner = ?, amount = ?, expires_at = @now + ? WHERE name = ? AND expires_at <= @now",
            )
        } else {
            sql(
                "INSERT INTO cqrs_shared (owner, amount, expires_at, name) VALUES (?, ?, @now + ?, ?) \
                 ON CONFLICT (name) DO UPDATE SET owner = excluded.owner, amount = excluded.amount, expires_at = excluded.expires_at \
                 WHERE cqrs_shared.expires_at <= @now",
            )
        };
        let take = take.bind(key.owner.as_str()).bind(i64::from(is_confirmed)).bind(time);
        if db.change(take.bind(name.as_str())).await? == 1 {
            return Ok(None);
        }
        // Without a row, its holder has freed it between the statements.
        if let Some(amount) = db
            .number(sql("SELECT amount FROM cqrs_shared WHERE name = ? @lock").bind(name_of(key)))
            .await?
        {
            return Ok(Some(amount > 0));
        }
    }
}

/// Whether a message that has been sent holds the key.
pub(crate) async fn is_key_taken(
    db: &mut dyn Connection,
    key: &DeduplicationKey,
) -> sqlx::Result<bool> {
    let select = sql("SELECT amount FROM cqrs_shared WHERE name = ? AND expires_at > @now");
    Ok(db.number(select.bind(name_of(key))).await? > Some(0))
}

/// False if the queue has taken this tick, or a later one.
pub(super) async fn take_tick(
    db: &mut dyn Connection,
    rows: &QueueRows,
    tick: &OfTick,
) -> sqlx::Result<bool> {
    let name = format!("sent:{}", digest(&[&rows.table, &rows.queue, &tick.schedule]));
    make_row(db, &name, i64::MAX).await?;
    let raise = sql("UPDATE cqrs_shared SET amount = ? WHERE name = ? AND amount < ?");
    Ok(db.change(raise.bind(tick.at).bind(name).bind(tick.at)).await? == 1)
}

async fn reserve(
    db: &mut dyn Connection,
    keys: &[DeduplicationKey],
    hold: Duration,
) -> sqlx::Result<Option<Vec<bool>>> {
    let mut taken: Vec<bool> = Vec::with_capacity(keys.len());
    for key in keys {
        let holder = take_key(db, key, false, hold).await?;
        if holder == Some(false) {
            let ours: Vec<&DeduplicationKey> = keys
                .iter()
                .zip(taken)
                .filter_map(|(key, is_ours)| is_ours.then_some(key))
                .collect();
            return free(db, ours).await.map(|()| None);
        }
        taken.push(holder.is_none());
    }
    Ok(Some(taken))
}

async fn free(db: &mut dyn Connection, keys: Vec<&DeduplicationKey>) -> sqlx::Result<()> {
    for key in keys {
        db.change(
            sql("DELETE FROM cqrs_shared WHERE name = ? AND owner = ?")
                .bind(name_of(key))
                .bind(key.owner.as_str()),
        )
        .await?;
    }
    Ok(())
}

async fn make_row(db: &mut dyn Connection, name: &str, expires_at: i64) -> sqlx::Result<()> {
    let insert = sql(
        "INSERT INTO cqrs_shared (name, owner, amount, expires_at) VALUES (?, '', 0, ?)@or_lock",
    );
    db.change(insert.bind(name).bind(expires_at)).await.map(drop)
}

/// Adds to a row's amount, and so locks it. A missing row is made first.
async fn add(
    db: &mut dyn Connection,
    name: &str,
    amount: i64,
    expires_at: i64,
) -> sqlx::Result<()> {
    while db
        .change(
            sql("UPDATE cqrs_shared SET amount = amount + ? WHERE name = ?")
                .bind(amount)
                .bind(name),
        )
        .await?
        == 0
    {
        make_row(db, name, expires_at).await?;
    }
    Ok(())
}

async fn spend(
    db: &mut dyn Connection,
    bucket: &str,
    rate: RateLimit,
    wanted: u32,
) -> sqlx::Result<Quota> {
    let name = format!("rate:{}", digest(&[bucket]));
    if wanted > 0 {
        add(db, &name, 1, i64::MAX).await?;
    }
    let select = sql(
        "SELECT CAST(sum(amount) AS @int), min(expires_at) - @now, @now FROM cqrs_shared @by_id WHERE name > ? AND name < ? AND expires_at > @now",
    );
    let rows = db.rows(select.bind(format!("{name}:")).bind(format!("{name};")), "iii").await?;
    let row = rows.first().ok_or(sqlx::Error::RowNotFound)?;
    let allowance = rate.allow(
        wanted,
        row.int(0).unsigned_abs(),
        row.optional(1).map(|millis| Duration::from_millis(millis.unsigned_abs())),
    );
    if allowance.granted > 0 {
        let back = rate.returns_at(row.int(2).unsigned_abs()).cast_signed();
        add(db, &format!("{name}:{back}"), allowance.granted.into(), back).await?;
    }
    Ok(allowance)
}
