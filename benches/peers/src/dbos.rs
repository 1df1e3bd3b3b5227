//! The `dbos` crate. It has no transactional step, so a step's row is a commit of its own, which a crash may repeat.

use anyhow::Result;
use bench_harness::workflows::{AT_ONCE, STEPS, WRITE_ROW, effects_pool, run_workflows};
use bench_harness::{Figures, Order};
use dbos::{Config, DBOS};
use sqlx::PgPool;

async fn three_steps(pool: PgPool, number: i64) -> dbos::Result<()> {
    for _ in 0..STEPS {
        // The harness counts the rows, and so notices a write that has failed.
        let write = || async {
            dbos::Result::Ok(sqlx::query(WRITE_ROW).bind(number).execute(&pool).await.is_ok())
        };
        dbos::step("write", write).await?;
    }
    Ok(())
}

pub async fn run(order: &Order) -> Result<Figures> {
    let pool = effects_pool(&order.dsn).await?;
    let dbos = DBOS::new(Config {
        max_connections: AT_ONCE,
        app_version: Some("1".to_owned()),
        ..Config::new("bench", &order.dsn)
    });
    let own = pool.clone();
    let workflow =
        dbos.register_workflow("three steps", move |number: i64| three_steps(own.clone(), number))?;
    dbos.launch().await?;
    run_workflows(&pool, order, async |number| Ok(workflow.run(number).await?)).await
}
