//! Shared state in the table `cqrs_shared`. A row counts only until its `expires_at`.
//!
//! | `name` | `owner` | `count` |
//! |---|---|---|
//! | `key:` and a deduplication key | the message's id | 0 while reserved, 1 once confirmed |
//! | `rate:` and a transport | the row's `expires_at` | the messages that count until then |
//! | `stop` | empty | how often workers were told to stop |

use std::time::Duration;

use async_trait::async_trait;
use sqlx::{Connection, Sqlite as Driver, SqliteConnection, Transaction};

use super::Sqlite;
use super::rows::{BEGIN, after, count, now};
use crate::transport::{Allowance, Board, Key, Rate, TransportError};

#[async_trait]
impl Board for Sqlite {
    async fn reserve(
        &self,
        keys: &[Key],
        hold: Duration,
    ) -> Result<Option<Vec<bool>>, TransportError> {
        self.database.with(async |db| reserve(db, keys, hold).await).await
    }

    async fn confirm(&self, keys: &[Key]) -> Result<(), TransportError> {
        let sql: &str = "UPDATE cqrs_shared SET count = 1, expires_at = ?3 WHERE name = 'key:' || ?1 AND owner = ?2";
        self.database.with(async |db| for_each(db, sql, keys).await).await
    }

    async fn free(&self, keys: &[Key]) -> Result<(), TransportError> {
        let sql: &str = "DELETE FROM cqrs_shared WHERE name = 'key:' || ?1 AND owner = ?2";
        self.database.with(async |db| for_each(db, sql, keys).await).await
    }

    async fn spend(
        &self,
        bucket: &str,
        rate: Rate,
        wanted: u32,
    ) -> Result<Allowance, TransportError> {
        self.database.with(async |db| spend(db, bucket, rate, wanted).await).await
    }

    async fn stops(&self, more: u32) -> Result<i64, TransportError> {
        self.database.with(async |db| stops(db, more).await).await
    }
}

/// Every write first clears what has expired, so the table does not grow.
async fn begin(db: &mut SqliteConnection) -> sqlx::Result<Transaction<'_, Driver>> {
    let mut tx = db.begin_with(BEGIN).await?;
    sqlx::query("DELETE FROM cqrs_shared WHERE expires_at <= ?")
        .bind(now())
        .execute(&mut *tx)
        .await?;
    Ok(tx)
}

async fn reserve(
    db: &mut SqliteConnection,
    keys: &[Key],
    hold: Duration,
) -> sqlx::Result<Option<Vec<bool>>> {
    let mut tx = begin(db).await?;
    let mut free: Vec<bool> = Vec::with_capacity(keys.len());
    for key in keys {
        let select = sqlx::query_scalar("SELECT count FROM cqrs_shared WHERE name = 'key:' || ?");
        let is_confirmed: Option<bool> = select.bind(&key.name).fetch_optional(&mut *tx).await?;
        match is_confirmed {
            Some(false) => return tx.rollback().await.map(|()| None),
            Some(true) => {}
            None => {
                let insert = sqlx::query("INSERT INTO cqrs_shared VALUES ('key:' || ?, ?, 0, ?)");
                insert
                    .bind(&key.name)
                    .bind(&key.owner)
                    .bind(after(now(), hold))
                    .execute(&mut *tx)
                    .await?;
            }
        }
        free.push(is_confirmed.is_none());
    }
    tx.commit().await.map(|()| Some(free))
}

async fn for_each(db: &mut SqliteConnection, sql: &'static str, keys: &[Key]) -> sqlx::Result<()> {
    let mut tx = begin(db).await?;
    for key in keys {
        sqlx::query(sql)
            .bind(&key.name)
            .bind(&key.owner)
            .bind(after(now(), key.ttl))
            .execute(&mut *tx)
            .await?;
    }
    tx.commit().await
}

async fn spend(
    db: &mut SqliteConnection,
    bucket: &str,
    rate: Rate,
    wanted: u32,
) -> sqlx::Result<Allowance> {
    if wanted == 0 {
        return look(db, bucket, rate, 0).await;
    }
    let mut tx = begin(db).await?;
    let allowance: Allowance = look(&mut tx, bucket, rate, wanted).await?;
    if allowance.granted > 0 {
        let add = sqlx::query(
            "INSERT INTO cqrs_shared VALUES ('rate:' || ?1, ?3, ?2, ?3) ON CONFLICT DO UPDATE SET count = count + ?2",
        );
        add.bind(bucket)
            .bind(allowance.granted)
            .bind(count(rate.returns_at(now().unsigned_abs())))
            .execute(&mut *tx)
            .await?;
    }
    tx.commit().await.map(|()| allowance)
}

async fn look(
    db: &mut SqliteConnection,
    bucket: &str,
    rate: Rate,
    wanted: u32,
) -> sqlx::Result<Allowance> {
    let select = sqlx::query_as(
        "SELECT coalesce(sum(count), 0), min(expires_at) - ?2 FROM cqrs_shared WHERE name = 'rate:' || ?1 AND expires_at > ?2",
    );
    let (spent, first_back): (i64, Option<i64>) =
        select.bind(bucket).bind(now()).fetch_one(db).await?;
    Ok(rate.allow(
        wanted,
        spent.unsigned_abs(),
        first_back.map(|millis| Duration::from_millis(millis.unsigned_abs())),
    ))
}

async fn stops(db: &mut SqliteConnection, more: u32) -> sqlx::Result<i64> {
    if more > 0 {
        let add = sqlx::query(
            "INSERT INTO cqrs_shared VALUES ('stop', '', ?1, ?2) ON CONFLICT DO UPDATE SET count = count + ?1",
        );
        add.bind(more).bind(i64::MAX).execute(&mut *db).await?;
    }
    sqlx::query_scalar("SELECT coalesce(sum(count), 0) FROM cqrs_shared WHERE name = 'stop'")
        .fetch_one(db)
        .await
}
