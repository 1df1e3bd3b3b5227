//! Workflows: many short ones, one long one, and an idle worker beside many that sleep.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bench_harness::workflows::{STEPS, WRITE_ROW, effects_pool, is_queued, number, run_workflows};
use bench_harness::{Figures, Order};
use cqrs_core::prelude::*;
use cqrs_core::workflows::{Flow, StepError, workflow};
use serde::{Deserialize, Serialize};
use sqlx::{Connection, PgConnection, PgPool, Postgres};

const IDLE_TIME: Duration = Duration::from_secs(30);

#[as_message(workflow)]
#[derive(Command, Serialize, Deserialize)]
struct Run {
    number: i64,
    local: u64,
    routed: u64,
    sleeps: bool,
}

#[workflow(name = "run", key = number)]
async fn steps(run: Run, flow: Flow) -> Result<(), StepError> {
    for _ in 0..run.local {
        flow.run(Write(run.number)).await?;
    }
    for _ in 0..run.routed {
        flow.run(WriteThere(run.number)).await?;
    }
    if run.sleeps {
        flow.sleep(Duration::from_secs(86_400)).await?;
    }
    Ok(())
}

#[as_message]
#[derive(Serialize, Deserialize)]
struct Write(i64);

#[command_handler]
async fn write(Write(number): Write, tx: Tx<Postgres>) -> sqlx::Result<()> {
    sqlx::query(WRITE_ROW).bind(number).execute(&tx).await.map(drop)
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct WriteThere(i64);

#[command_handler]
async fn write_there(WriteThere(number): WriteThere, tx: Tx<Postgres>) -> sqlx::Result<()> {
    write(Write(number), tx).await
}

async fn finish(number: i64, local: u64, routed: u64) -> Result<()> {
    Ok(command_bus().start(Run { number, local, routed, sleeps: false }).await?.result().await?)
}

pub async fn run(order: &Order) -> Result<Figures> {
    let pool = effects_pool(&order.dsn).await?;
    let builder = App::builder().only_modules([module_path!()]).database(pool.clone());
    let app = builder.transport("async", "doctrine://default").install()?;
    match order.step.as_str() {
        "put-to-sleep" => return put_to_sleep(&app, &pool, order.count).await,
        "idle" => return idle(&app, &pool, &order.dsn).await,
        _ => drop(tokio::spawn(app.worker().run())),
    }
    match order.step.as_str() {
        "local" => one_long(&pool, order.count, 0).await,
        "routed" => one_long(&pool, 0, order.count).await,
        _ if is_queued(order) => {
            let run = |number| Run { number, local: STEPS, routed: 0, sleeps: false };
            run_workflows(&pool, order, async |number| {
                Ok(command_bus().dispatch(run(number)).await?)
            })
            .await
        }
        _ => run_workflows(&pool, order, async |number| finish(number, STEPS, 0).await).await,
    }
}

async fn one_long(pool: &PgPool, local: u64, routed: u64) -> Result<Figures> {
    finish(0, 1, 1).await?;
    let started = Instant::now();
    finish(1, local, routed).await?;
    let seconds = started.elapsed().as_secs_f64();
    let rows = number(pool, "SELECT count(*) FROM effects WHERE n = 1").await? as u64;
    ensure!(rows == local + routed, "the steps have written {rows} rows");
    Ok(Figures::from([("seconds".to_owned(), seconds)]))
}

async fn put_to_sleep(app: &App, pool: &PgPool, count: u64) -> Result<Figures> {
    let numbers: Vec<i64> = (0..count as i64).collect();
    for chunk in numbers.chunks(1000) {
        let runs = chunk.iter().map(|&number| Run { number, local: 0, routed: 0, sleeps: true });
        command_bus().dispatch_all(runs).await?;
    }
    app.worker().until_empty().run().await?;
    let timers = number(pool, "SELECT count(*) FROM cqrs_workflow_queue").await? as u64;
    ensure!(timers == count, "{timers} instances are asleep");
    Ok(Figures::new())
}

/// An idle worker's statements are all transactions of their own, which the server counts.
async fn idle(app: &App, pool: &PgPool, dsn: &str) -> Result<Figures> {
    let counters = async || {
        let select = "SELECT xact_commit + xact_rollback, blks_hit + blks_read FROM pg_stat_database WHERE datname = current_database()";
        sqlx::query_as::<_, (i64, i64)>(select)
            .fetch_one(&mut PgConnection::connect(dsn).await?)
            .await
    };
    let before = counters().await?;
    app.worker().stop_when(tokio::time::sleep(IDLE_TIME)).run().await?;
    let memory = bench_harness::peak_memory()?;
    // A connection reports its counts at the latest when it closes.
    app.close().await;
    pool.close().await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    let after = counters().await?;
    let rate = |name: &str, count: i64| (name.to_owned(), count as f64 / IDLE_TIME.as_secs_f64());
    Ok(Figures::from([
        memory,
        rate("statements", after.0 - before.0),
        rate("pages", after.1 - before.1),
    ]))
}
