//! graphile_worker. Tuned, it has a local queue and completes jobs in batches.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bench_harness::{Job, Queue};
use graphile_worker::{
    IntoTaskHandlerResult, JobSpec, LocalQueueConfig, TaskHandler, Worker, WorkerContext,
    WorkerOptions, WorkerUtils,
};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
struct Task(Job);

impl TaskHandler for Task {
    const IDENTIFIER: &'static str = "job";

    async fn run(self, _: WorkerContext) -> impl IntoTaskHandlerResult {
        bench_harness::handle(&self.0);
    }
}

#[derive(Clone)]
pub struct Graphile {
    worker: Arc<Worker>,
    sender: WorkerUtils,
}

pub async fn open(dsn: &str, is_tuned: bool) -> Result<Graphile> {
    let mut options = WorkerOptions::default().database_url(dsn);
    if is_tuned {
        // As in its own benchmark.
        options = options
            .concurrency(500)
            .local_queue(LocalQueueConfig::default().with_size(5000))
            .complete_job_batch_delay(Duration::from_millis(5));
    }
    let worker = options.define_job::<Task>().listen_os_shutdown_signals(false).init().await?;
    Ok(Graphile { sender: worker.create_utils(), worker: Arc::new(worker) })
}

impl Queue for Graphile {
    async fn send(&mut self, job: Job) -> Result<()> {
        Ok(self.sender.add_job(Task(job), JobSpec::default()).await.map(drop)?)
    }

    async fn send_all(&mut self, jobs: Vec<Job>) -> Result<()> {
        let spec = JobSpec::default();
        let jobs: Vec<(Task, &JobSpec)> = jobs.into_iter().map(|job| (Task(job), &spec)).collect();
        Ok(self.sender.add_jobs(&jobs).await.map(drop)?)
    }

    async fn work(self) -> Result<()> {
        tokio::select! {
            ended = self.worker.run() => Ok(ended?),
            () = bench_harness::finished() => Ok(()),
        }
    }
}
