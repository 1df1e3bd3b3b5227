//! Jobs with a result, on either transport. Their senders cancel a third of them, and wait for the rest.

use std::time::Duration;

use anyhow::Context as _;
use cqrs_core::MessageId;
use cqrs_core::jobs::{JobState, Replace};
use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Db, record};
use crate::app::TRANSPORTS;
use crate::history::{History, Operation};
use crate::journal::Answer;
use crate::observer::Observer;
use crate::workload::{Id, Load, work};

const STEP: &str = "exported";

/// The start of the effect that names an operation's job.
const JOB_PREFIX: &str = "job ";

pub struct Jobs;

#[async_trait::async_trait]
impl Load for Jobs {
    fn name(&self) -> &'static str {
        "jobs"
    }

    fn steps(&self) -> &'static [&'static str] {
        &[STEP]
    }

    async fn send(&self, id: Id) -> anyhow::Result<Answer> {
        let job = command_bus().job::<Export>(command_bus().dispatch(Request(id)).await?);
        if is_cancelled(id) {
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..500))).await;
            job.cancel().await?;
        } else {
            anyhow::ensure!(job.result().await? == id, "the result is another job's");
        }
        Ok(Answer::Ok)
    }

    fn may_skip(&self, _: &str, operation: &Operation, _: &History) -> bool {
        is_cancelled(operation.id)
    }

    /// Each job has ended, and has its effect if and only if it has succeeded.
    async fn check(&self, history: &History, observer: &Observer) -> anyhow::Result<Vec<String>> {
        let look = async |app: &App| {
            let mut found = Vec::new();
            for operation in history.of(self.name()).filter(|it| !it.effects.is_empty()) {
                let id = operation.effects.iter().find_map(|it| it.step.strip_prefix(JOB_PREFIX));
                let job = app
                    .command_bus()
                    .job::<Export>(id.context("a job without its request")?.parse()?);
                let state = job.status().await?.state();
                let has_run = operation.effect(STEP).is_some();
                if state != if has_run { JobState::Succeeded } else { JobState::Cancelled } {
                    found.push(format!("the job is {state}: {}", history.describe(operation)));
                }
            }
            Ok(found)
        };
        observer.with_app(look).await
    }
}

fn is_cancelled(id: Id) -> bool {
    id.pick(6) < 2
}

struct Request(Id);

#[command_handler]
async fn request(Request(id): Request, tx: Tx<Db>) -> anyhow::Result<MessageId> {
    let stamps = (Via::new(TRANSPORTS[id.pick(6) as usize % 2]), Replace::new(id));
    let job = command_bus().start_with(Export(id), stamps).await?;
    record(&tx, id, &format!("{JOB_PREFIX}{}", job.id())).await?;
    Ok(job.id())
}

#[as_message(transport = "local", result)]
#[derive(Serialize, Deserialize)]
struct Export(Id);

#[command_handler]
async fn export(Export(id): Export, context: Context, tx: Tx<Db>) -> sqlx::Result<Id> {
    record(&tx, id, STEP).await?;
    context.progress(50).await;
    work().await;
    Ok(id)
}
