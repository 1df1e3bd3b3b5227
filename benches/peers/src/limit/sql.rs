//! A table with a primary key and no other index. A claim starts after the last id that it saw.

use anyhow::Result;
use bench_harness::{Job, Queue};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use sqlx::{PgPool, SqlitePool};

use super::{BATCH, encode, handle};

#[derive(Clone)]
pub struct Table<P>(P);

pub async fn open_sqlite(dsn: &str) -> Result<Table<SqlitePool>> {
    let options: SqliteConnectOptions = dsn.parse()?;
    let pool = SqlitePool::connect_with(options.journal_mode(SqliteJournalMode::Wal)).await?;
    let create =
        "CREATE TABLE IF NOT EXISTS jobs (id INTEGER PRIMARY KEY, taken INTEGER, body BLOB)";
    sqlx::query(create).execute(&pool).await?;
    Ok(Table(pool))
}

pub async fn open_postgres(dsn: &str) -> Result<Table<PgPool>> {
    let pool = PgPool::connect(dsn).await?;
    let create =
        "CREATE TABLE IF NOT EXISTS jobs (id BIGSERIAL PRIMARY KEY, taken BIGINT, body BYTEA)";
    sqlx::query(create).execute(&pool).await?;
    Ok(Table(pool))
}

macro_rules! table {
    ($pool:ty, $skip:literal, $delete:literal, $list:expr) => {
        impl Queue for Table<$pool> {
            async fn send_all(&mut self, jobs: Vec<Job>) -> Result<()> {
                let mut insert = sqlx::QueryBuilder::new("INSERT INTO jobs (body) ");
                insert.push_values(&jobs, |mut row, job| _ = row.push_bind(encode(job)));
                Ok(insert.build().execute(&self.0).await.map(drop)?)
            }

            async fn work(self) -> Result<()> {
                let (mut connection, mut last): (_, i64) = (self.0.acquire().await?, 0);
                loop {
                    let claim = sqlx::query_as(concat!(
                        "UPDATE jobs SET taken = 1 WHERE id ",
                        $skip,
                        " RETURNING id, body"
                    ));
                    let rows: Vec<(i64, Vec<u8>)> =
                        claim.bind(last).bind(BATCH as i64).fetch_all(&mut *connection).await?;
                    rows.iter().for_each(|(_, body)| handle(body));
                    let ids: Vec<i64> = rows.iter().map(|(id, _)| *id).collect();
                    let Some(highest) = ids.iter().max() else { return Ok(()) };
                    last = *highest;
                    sqlx::query($delete).bind($list(ids)).execute(&mut *connection).await?;
                }
            }
        }
    };
}

table!(
    SqlitePool,
    "IN (SELECT id FROM jobs WHERE id > $1 AND taken IS NULL ORDER BY id LIMIT $2)",
    "DELETE FROM jobs WHERE id IN (SELECT value FROM json_each($1))",
    |ids: Vec<i64>| format!("{ids:?}")
);
table!(
    PgPool,
    "= ANY(ARRAY(SELECT id FROM jobs WHERE id > $1 AND taken IS NULL ORDER BY id LIMIT $2 FOR UPDATE SKIP LOCKED))",
    "DELETE FROM jobs WHERE id = ANY($1)",
    std::convert::identity
);
