//! `TestDb`: a fresh database with a table `effects`, into which handlers write numbers.
//! This file is compiled once for each database.

pub use std::time::Duration;

use sqlx::pool::PoolOptions;
pub use sqlx::{AssertSqlSafe, Pool};

pub(crate) use super::{Db, KIND, cases};
pub use crate::support::*;

pub struct TestDb {
    pub pool: Pool<Db>,
    pub database: Database,
}

impl TestDb {
    pub async fn new() -> Self {
        Self::on(Database::new(KIND).await).await
    }

    pub async fn on(database: Database) -> Self {
        let pool = PoolOptions::new().max_connections(4).connect(&database.dsn("")).await.unwrap();
        let db = Self { pool, database };
        db.execute("CREATE TABLE effects (n BIGINT NOT NULL)").await;
        db
    }

    pub fn app(&self, builder: AppBuilder) -> (App, Trace) {
        traced(builder.database(self.pool.clone()))
    }

    /// The program `ledger`, with this as its database.
    pub fn shop(&self, transport: &str) -> Shop {
        Shop::ledger(&self.database.dsn("")).with("CQRS_TRANSPORT", transport)
    }

    pub async fn execute(&self, sql: &str) {
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&self.pool).await.unwrap();
    }

    /// The first column of each row. A simple query takes one round trip, so it works behind PgBouncer.
    pub async fn numbers(&self, sql: &str) -> Vec<i64> {
        let rows = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(&self.pool).await.unwrap();
        rows.iter().map(|row| sqlx::Row::get(row, 0)).collect()
    }

    pub async fn effects(&self) -> Vec<i64> {
        self.numbers("SELECT n FROM effects ORDER BY n").await
    }

    pub async fn count(&self, rows: &str) -> i64 {
        self.numbers(&format!("SELECT count(*) FROM {rows}")).await[0]
    }

    pub async fn until_count(&self, rows: &str, holds: impl Fn(i64) -> bool) {
        while !holds(self.count(rows).await) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}

pub async fn write(tx: &Tx<Db>, number: i64) -> sqlx::Result<()> {
    sqlx::query(AssertSqlSafe(format!("INSERT INTO effects VALUES ({number})")))
        .execute(tx)
        .await
        .map(drop)
}

pub async fn read(tx: &Tx<Db>) -> sqlx::Result<Vec<i64>> {
    let rows: Vec<(i64,)> =
        sqlx::query_as("SELECT n FROM effects ORDER BY n").fetch_all(tx).await?;
    Ok(rows.into_iter().map(|(number,)| number).collect())
}
