//! The limit for workflows whose steps are transactions: each writes its row and a checkpoint, through the bare driver.
//! It has no start, no queue and no result.

use anyhow::Result;
use bench_harness::workflows::{STEPS, WRITE_ROW, effects_pool, run_workflows};
use bench_harness::{Figures, Order};

pub async fn run(order: &Order) -> Result<Figures> {
    let pool = effects_pool(&order.dsn).await?;
    let create =
        "CREATE TABLE checkpoints (workflow BIGINT, step BIGINT, PRIMARY KEY (workflow, step))";
    sqlx::raw_sql(create).execute(&pool).await?;
    let steps = async |number: i64| {
        for step in 0..STEPS as i64 {
            let mut tx = pool.begin().await?;
            sqlx::query(WRITE_ROW).bind(number).execute(&mut *tx).await?;
            let checkpoint = sqlx::query("INSERT INTO checkpoints VALUES ($1, $2)");
            checkpoint.bind(number).bind(step).execute(&mut *tx).await?;
            tx.commit().await?;
        }
        Ok(())
    };
    run_workflows(&pool, order, steps).await
}
