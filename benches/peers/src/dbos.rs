//! The `dbos` crate. It has no transactional step, so a step's row is a commit of its own, which a crash may repeat.

use std::time::Duration;

use anyhow::Result;
use bench_harness::workflows::{AT_ONCE, STEPS, WRITE_ROW, effects_pool, is_queued, run_workflows};
use bench_harness::{Figures, Order};
use dbos::{Config, DBOS, Enqueue, QueueConflict, QueueOptions, StartOptions};
use sqlx::PgPool;

/// The fastest of those from 1 to 50 ms. At its default of a second, a queue runs only 32 workflows a second.
const POLLING_INTERVAL: Duration = Duration::from_millis(1);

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
    if !is_queued(order) {
        return run_workflows(&pool, order, async |number| Ok(workflow.run(number).await?)).await;
    }
    let options = QueueOptions {
        worker_concurrency: Some(AT_ONCE as i32),
        polling_interval: POLLING_INTERVAL,
        ..QueueOptions::default()
    };
    dbos.register_queue("all", options, QueueConflict::AlwaysUpdate).await?;
    let start = async |number| {
        let options = StartOptions { queue: Some(Enqueue::new("all")), ..StartOptions::default() };
        Ok(workflow.start_with(number, options).await.map(drop)?)
    };
    run_workflows(&pool, order, start).await
}
