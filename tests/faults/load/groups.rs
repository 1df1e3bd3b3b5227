//! Groups with a member on each transport, and a final command on either.

use cqrs_core::jobs::GroupOutcome;
use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Db, record};
use crate::app::{LOCAL, REMOTE, TRANSPORTS};
use crate::history::History;
use crate::journal::Answer;
use crate::observer::Observer;
use crate::workload::{Id, Load, work};

const FINAL_STEP: &str = "merged";

pub struct Groups;

#[async_trait::async_trait]
impl Load for Groups {
    fn name(&self) -> &'static str {
        "groups"
    }

    /// A member's step has the name of its transport.
    fn steps(&self) -> &'static [&'static str] {
        &[LOCAL, REMOTE, FINAL_STEP]
    }

    async fn send(&self, id: Id) -> anyhow::Result<Answer> {
        let mut group = command_bus().group();
        group.extend_with(TRANSPORTS.map(|name| (Part(id, name.to_owned()), Via::new(name))));
        group.then_with(Merge(id), Via::new(TRANSPORTS[id.pick(2) as usize])).start().await?;
        Ok(Answer::Ok)
    }

    /// The final command comes after all members.
    async fn check(&self, history: &History, _: &Observer) -> anyhow::Result<Vec<String>> {
        let early = history
            .of(self.name())
            .filter(|it| it.effects.last().is_some_and(|last| last.step != FINAL_STEP));
        Ok(early
            .map(|it| format!("its last effect is a member's: {}", history.describe(it)))
            .collect())
    }
}

#[as_message(transport = "local")]
#[derive(Serialize, Deserialize)]
struct Part(Id, String);

#[command_handler]
async fn part(Part(id, step): Part, tx: Tx<Db>) -> sqlx::Result<()> {
    record(&tx, id, &step).await?;
    work().await;
    Ok(())
}

#[as_message(transport = "local")]
#[derive(Serialize, Deserialize)]
struct Merge(Id);

#[command_handler]
async fn merge(Merge(id): Merge, context: Context, tx: Tx<Db>) -> anyhow::Result<()> {
    let outcome = context.stamp::<GroupOutcome>();
    anyhow::ensure!(outcome.is_some_and(|it| it.succeeded() == 2), "the outcome is {outcome:?}");
    Ok(record(&tx, id, FINAL_STEP).await?)
}
