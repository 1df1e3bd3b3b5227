//! Workflows of three steps, each of which writes one row.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use futures_util::future::try_join_all;
use sqlx::PgPool;
use sqlx::postgres::PgPoolOptions;

use crate::{Figures, Order};

/// How many run at once, and how many connections a pool has.
pub const AT_ONCE: u32 = 32;
pub const STEPS: u64 = 3;
pub const WRITE_ROW: &str = "INSERT INTO effects VALUES ($1)";
const COUNT_ROWS: &str = "SELECT count(*) FROM effects";
const WARM_UP: u64 = 200;

/// Notes the transaction of each row that is written in any table. A claim or a renewal only updates rows of our queue,
/// and deletes its wake-up markers.
const AUDIT: [&str; 2] = ["
    CREATE TABLE audit (transaction BIGINT, is_claim BOOLEAN);
    CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO public.audit VALUES (txid_current(), TG_TABLE_NAME = 'cqrs_workflow_queue'
            AND (TG_OP = 'UPDATE' OR TG_OP = 'DELETE' AND to_jsonb(OLD) ->> 'state' = '4'));
        RETURN NULL;
    END $$",
    "DO $$ DECLARE one regclass; BEGIN
        FOR one IN SELECT relid FROM pg_stat_user_tables WHERE relname <> 'audit' LOOP
            EXECUTE format('CREATE TRIGGER audit AFTER INSERT OR UPDATE OR DELETE ON %s FOR EACH ROW EXECUTE FUNCTION public.audit()', one);
            COMMIT;
        END LOOP;
    END $$"];

/// A pool on a database that has the table of the steps' rows.
pub async fn effects_pool(dsn: &str) -> Result<PgPool> {
    let pool = PgPoolOptions::new().max_connections(AT_ONCE).connect(dsn).await?;
    sqlx::raw_sql("CREATE TABLE IF NOT EXISTS effects (n BIGINT NOT NULL)").execute(&pool).await?;
    Ok(pool)
}

pub async fn number(pool: &PgPool, select: &'static str) -> Result<i64> {
    Ok(sqlx::query_scalar(select).fetch_one(pool).await?)
}

/// Whether the callers only start their workflows, which then wait in a queue.
pub fn is_queued(order: &Order) -> bool {
    order.step == "queued"
}

/// `run` starts the workflow with a number. Unless the order [`is_queued`], it returns once that has ended.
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
        try_join_all((0..at_once).map(caller)).await?;
        while is_queued(order) && (number(pool, COUNT_ROWS).await? as u64) < STEPS * numbers.end {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        anyhow::Ok(())
    };
    let at_once = match order.step.as_str() {
        "together" | "queued" => AT_ONCE,
        "alone" | "audited" => 1,
        other => bail!("workflows have no step `{other}`"),
    };
    // Only a transaction that writes or notifies takes an id.
    let next_id = "SELECT pg_snapshot_xmax(pg_current_snapshot())::text::bigint";
    run_all(0..WARM_UP, at_once).await?;
    let is_audited = order.step == "audited";
    for script in AUDIT.into_iter().filter(|_| is_audited) {
        sqlx::raw_sql(script).execute(pool).await?;
    }
    let (first_id, started) = (number(pool, next_id).await?, Instant::now());
    run_all(WARM_UP..WARM_UP + order.count, at_once).await?;
    let mut figures = crate::rate(order.count, started.elapsed());
    let each = |name: &str, count: i64| (name.to_owned(), count as f64 / order.count as f64);
    figures.extend([each("transactions", number(pool, next_id).await? - first_id)]);
    if is_audited {
        let commits =
            number(pool, "SELECT count(DISTINCT transaction) FROM audit WHERE NOT is_claim");
        figures.extend([each("commits", commits.await?)]);
    }
    let rows = number(pool, COUNT_ROWS).await? as u64;
    ensure!(rows == STEPS * (WARM_UP + order.count), "the steps have written {rows} rows");
    Ok(figures)
}
