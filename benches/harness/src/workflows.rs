//! Workflows of three steps, each of which writes one row.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use futures_util::future::try_join_all;
use sqlx::PgPool;
use sqlx::postgres::PgPoolOptions;

use crate::{Figures, Order};

/// How many run at once, and how many connections a pool has.
pub const AT_ONCE: u32 = 32;
pub const STEPS: u64 = 3;
pub const WRITE_ROW: &str = "INSERT INTO effects VALUES ($1)";
const WARM_UP: u64 = 200;

/// A pool on a database that has the table of the steps' rows.
pub async fn effects_pool(dsn: &str) -> Result<PgPool> {
    let pool = PgPoolOptions::new().max_connections(AT_ONCE).connect(dsn).await?;
    sqlx::raw_sql("CREATE TABLE IF NOT EXISTS effects (n BIGINT NOT NULL)").execute(&pool).await?;
    Ok(pool)
}

pub async fn number(pool: &PgPool, select: &'static str) -> Result<i64> {
    Ok(sqlx::query_scalar(select).fetch_one(pool).await?)
}

/// `run` starts the workflow with a number, and returns once it has ended.
pub async fn run_workflows(
    pool: &PgPool,
    order: &Order,
    run: impl AsyncFn(i64) -> Result<()>,
) -> Result<Figures> {
    let run_all = async |numbers: std::ops::Range<u64>, at_once: u32| {
        let next = AtomicU64::new(numbers.start);
        let caller = async |_| {
            while let number = next.fetch_add(1, Ordering::Relaxed)
                && number < numbers.end
            {
                run(number as i64).await?;
            }
            anyhow::Ok(())
        };
        try_join_all((0..at_once).map(caller)).await
    };
    let at_once = match order.step.as_str() {
        "together" => AT_ONCE,
        "alone" => 1,
        other => bail!("workflows have no step `{other}`"),
    };
    // Only a transaction that writes takes an id.
    let next_id = "SELECT pg_snapshot_xmax(pg_current_snapshot())::text::bigint";
    run_all(0..WARM_UP, at_once).await?;
    let (first_id, started) = (number(pool, next_id).await?, Instant::now());
    run_all(WARM_UP..WARM_UP + order.count, at_once).await?;
    let mut figures = crate::rate(order.count, started.elapsed());
    let commits = number(pool, next_id).await? - first_id;
    figures.insert("commits".to_owned(), commits as f64 / order.count as f64);
    let rows = number(pool, "SELECT count(*) FROM effects").await? as u64;
    ensure!(rows == STEPS * (WARM_UP + order.count), "the steps have written {rows} rows");
    Ok(figures)
}
