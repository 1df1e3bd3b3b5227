//! An event that goes through a topic with some subscriptions, of which one has a worker.

use anyhow::{Context as _, Result, ensure};
use bench_harness::{Figures, Job, Order, Queue, run_queue};
use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

#[as_message(topic = "work")]
#[derive(Event, Serialize, Deserialize)]
struct Worked(Job);

#[event_subscriber]
async fn hear(event: &Worked) {
    bench_harness::handle(&event.0);
}

#[derive(Clone)]
struct Ours(App);

impl Queue for Ours {
    async fn send(&mut self, job: Job) -> Result<()> {
        Ok(self.0.event_bus().publish(Worked(job)).await?)
    }

    async fn send_all(&mut self, jobs: Vec<Job>) -> Result<()> {
        Ok(self.0.event_bus().publish_all(jobs.into_iter().map(Worked)).await?)
    }

    async fn work(self) -> Result<()> {
        self.0.worker().stop_when(bench_harness::finished()).run().await?;
        let topic = self.0.transport("work").context("the builder has named it")?;
        ensure!(topic.is_empty().await?, "events are left in the subscription");
        Ok(())
    }
}

pub async fn run(order: &Order, subscriptions: &str) -> Result<Figures> {
    let service = |number: u32| {
        let builder = App::builder().only_modules([module_path!()]).topic("work", &order.dsn);
        builder.service(&format!("service-{number}")).build()
    };
    let first = service(0)?;
    // Setting up would also move the backlog to the log, which is part of the work that a drain measures.
    if order.step != "drain" {
        for number in 1..subscriptions.parse()? {
            let other = service(number)?;
            other.transport("work").context("the builder has named it")?.set_up().await?;
            other.close().await;
        }
        first.transport("work").context("the builder has named it")?.set_up().await?;
    }
    run_queue(Ours(first), order).await
}
