//! Commands that are started as jobs with a result, or as the members of one group.

use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bench_harness::{Figures, Job, Order, Queue, WARM_UP, run_queue};
use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};
use tokio::process::Command;

#[as_message(transport = "async", result)]
#[derive(Serialize, Deserialize)]
struct Work(Job);

#[command_handler]
async fn work(Work(job): Work) -> u64 {
    bench_harness::handle(&job);
    job.number
}

/// Starts its jobs in one unit of work.
struct StartAll(Vec<Job>);

#[command_handler]
async fn start_all(StartAll(jobs): StartAll) -> Result<()> {
    for job in jobs {
        command_bus().start(Work(job)).await?;
    }
    Ok(())
}

#[derive(Clone)]
struct Ours(App);

impl Queue for Ours {
    async fn send_all(&mut self, jobs: Vec<Job>) -> Result<()> {
        Ok(command_bus().dispatch(StartAll(jobs)).await?)
    }

    async fn work(self) -> Result<()> {
        let report = self.0.worker().stop_when(bench_harness::finished()).run().await?;
        ensure!(report.dropped() + report.failed() == 0, "not all jobs have succeeded: {report}");
        Ok(())
    }
}

pub async fn run(order: &Order) -> Result<Figures> {
    let app =
        App::builder().only_modules([module_path!()]).transport("async", &order.dsn).install()?;
    match order.step.as_str() {
        "start-group" => start_group(order.count).await,
        "latency" => round_trips(order).await,
        _ => run_queue(Ours(app), order).await,
    }
}

async fn start_group(count: u64) -> Result<Figures> {
    let started = Instant::now();
    command_bus().group().extend((0..count).map(|number| Work(Job::small(number)))).start().await?;
    let mut figures = bench_harness::rate(count, started.elapsed());
    figures.extend([bench_harness::peak_memory()?]);
    Ok(figures)
}

/// From `dispatch` to its result, with an idle worker in another process.
async fn round_trips(order: &Order) -> Result<Figures> {
    let mut worker = Command::new(std::env::current_exe()?);
    worker.args([&order.name, &order.dsn, "drain", &order.count.to_string()]);
    let mut worker = worker.stdout(Stdio::null()).kill_on_drop(true).spawn()?;
    let mut waits: Vec<Duration> = Vec::new();
    for number in 0..order.count {
        bench_harness::idle().await;
        let started = Instant::now();
        let result = command_bus().dispatch(Work(Job::small(number))).await?;
        ensure!(result == number, "job {number} has the result {result}");
        waits.extend((number >= WARM_UP).then(|| started.elapsed()));
    }
    ensure!(worker.wait().await?.success(), "the worker failed");
    Ok(bench_harness::percentiles(waits))
}
