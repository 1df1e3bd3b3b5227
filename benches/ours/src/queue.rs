//! A command that goes through a transport.

use anyhow::{Context as _, Result, ensure};
use bench_harness::{Job, Queue};
use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

/// Named so that Symfony's workers can take it too.
#[as_message(name = "App\\Job", transport = "async")]
#[derive(Serialize, Deserialize)]
struct Work(Job);

#[command_handler]
async fn work(command: Work) {
    bench_harness::handle(&command.0);
}

#[derive(Clone)]
pub struct Ours(App);

impl Ours {
    pub async fn open(dsn: &str) -> Result<Self> {
        let app =
            App::builder().only_modules([module_path!()]).transport("async", dsn).install()?;
        app.transport("async").context("it has just been added")?.set_up().await?;
        Ok(Self(app))
    }
}

impl Queue for Ours {
    async fn send(&mut self, job: Job) -> Result<()> {
        Ok(command_bus().dispatch(Work(job)).await?)
    }

    async fn send_all(&mut self, jobs: Vec<Job>) -> Result<()> {
        Ok(command_bus().dispatch_all(jobs.into_iter().map(Work)).await.map(drop)?)
    }

    async fn work(self) -> Result<()> {
        self.0.worker().stop_when(bench_harness::finished()).run().await?;
        let transport = self.0.transport("async").context("`open` has added it")?;
        ensure!(transport.is_empty().await?, "messages are left in the queue");
        Ok(())
    }
}
