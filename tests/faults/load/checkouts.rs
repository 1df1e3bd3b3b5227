//! Workflows that reserve, charge through either transport, and wait for the bank. Each then ships or compensates.

use std::time::Duration;

use cqrs_core::prelude::*;
use cqrs_core::workflows::{Flow, Wait, WorkflowState, workflow};
use serde::{Deserialize, Serialize};

use super::{Db, record};
use crate::app::TRANSPORTS;
use crate::history::{History, Operation};
use crate::journal::Answer;
use crate::observer::Observer;
use crate::workload::{Id, Load, work};

/// About as long as the bank takes, so that events race with their deadlines.
const PATIENCE: Duration = Duration::from_millis(500);

pub struct Checkouts;

/// What is to become of a checkout.
#[derive(PartialEq)]
enum Fate {
    Paid,
    Unpaid,
    /// It is unpaid too, so it never ships.
    Cancelled,
    Undeliverable,
}

fn fate(id: Id) -> Fate {
    match id.pick(16) / 2 {
        0 => Fate::Unpaid,
        1 => Fate::Cancelled,
        2 => Fate::Undeliverable,
        _ => Fate::Paid,
    }
}

#[async_trait::async_trait]
impl Load for Checkouts {
    fn name(&self) -> &'static str {
        "checkouts"
    }

    fn steps(&self) -> &'static [&'static str] {
        &["placed", "reserved", "charged", "settled"]
    }

    async fn send(&self, id: Id) -> anyhow::Result<Answer> {
        let instance = command_bus().dispatch(Place(id)).await?;
        if fate(id) == Fate::Cancelled {
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..800))).await;
            command_bus().job::<Checkout>(instance).cancel().await?;
        }
        Ok(Answer::Ok)
    }

    fn may_skip(&self, step: &str, operation: &Operation, _: &History) -> bool {
        let is_owed =
            step == "placed" || (step == "settled" && operation.effect("reserved").is_some());
        fate(operation.id) == Fate::Cancelled && !is_owed
    }

    /// Each has ended, and has shipped if and only if it has succeeded.
    async fn check(&self, history: &History, observer: &Observer) -> anyhow::Result<Vec<String>> {
        let look = async |app: &App| {
            let mut found = Vec::new();
            for operation in history.of(self.name()).filter(|it| !it.effects.is_empty()) {
                let status = app.workflow("checkout", operation.id).status().await?;
                let [reserved, shipped, released] = ["reserved", "shipped", "released"]
                    .map(|step| operation.effect(step).is_some());
                let is_right = match status.state() {
                    WorkflowState::Succeeded => {
                        shipped && !released && fate(operation.id) == Fate::Paid
                    }
                    WorkflowState::Failed | WorkflowState::Cancelled => {
                        !shipped && released == reserved
                    }
                    _ => false,
                };
                if !is_right {
                    found.push(format!(
                        "the instance is {status:?}: {}",
                        history.describe(operation)
                    ));
                }
            }
            Ok(found)
        };
        observer.with_app(look).await
    }
}

struct Place(Id);

#[command_handler]
async fn place(Place(id): Place, tx: Tx<Db>) -> anyhow::Result<cqrs_core::MessageId> {
    record(&tx, id, "placed").await?;
    Ok(command_bus().start(Checkout(id)).await?.id())
}

#[as_message(workflow)]
#[derive(Command, Serialize, Deserialize)]
struct Checkout(Id);

#[workflow(name = "checkout", key = 0)]
async fn checkout(Checkout(id): Checkout, flow: Flow, payments: Wait<Paid>) -> anyhow::Result<()> {
    flow.run(Reserve(id)).await?;
    flow.compensate(Release(id));
    match id.pick(16) % 2 {
        0 => flow.run(ChargeLocally(id)).await?,
        _ => flow.run(ChargeRemotely(id)).await?,
    }
    anyhow::ensure!(payments.next_within(PATIENCE).await?.is_some(), "it is not paid");
    Ok(flow.run(Deliver(id)).await?)
}

#[as_message]
#[derive(Serialize, Deserialize)]
struct Reserve(Id);

#[command_handler]
async fn reserve(Reserve(id): Reserve, tx: Tx<Db>) -> sqlx::Result<()> {
    record(&tx, id, "reserved").await?;
    work().await;
    Ok(())
}

#[as_message(transport = "local")]
#[derive(Serialize, Deserialize)]
struct ChargeLocally(Id);

#[command_handler]
async fn charge_locally(ChargeLocally(id): ChargeLocally, tx: Tx<Db>) -> anyhow::Result<()> {
    charge(id, &tx).await
}

#[as_message(transport = "remote")]
#[derive(Serialize, Deserialize)]
struct ChargeRemotely(Id);

#[command_handler]
async fn charge_remotely(ChargeRemotely(id): ChargeRemotely, tx: Tx<Db>) -> anyhow::Result<()> {
    charge(id, &tx).await
}

async fn charge(id: Id, tx: &Tx<Db>) -> anyhow::Result<()> {
    record(tx, id, "charged").await?;
    if matches!(fate(id), Fate::Paid | Fate::Undeliverable) {
        event_bus().publish_with(Paid(id), Via::new(TRANSPORTS[fastrand::usize(..2)])).await?;
    }
    Ok(())
}

#[as_message(transport = "local")]
#[derive(Event, Serialize, Deserialize)]
struct Paid(Id);

#[as_message]
#[derive(Serialize, Deserialize)]
struct Deliver(Id);

#[command_handler]
async fn deliver(Deliver(id): Deliver, tx: Tx<Db>) -> anyhow::Result<()> {
    settle(id, &tx, "shipped").await?;
    anyhow::ensure!(fate(id) != Fate::Undeliverable, Unrecoverable::new("there is no such street"));
    Ok(())
}

#[as_message]
#[derive(Serialize, Deserialize)]
struct Release(Id);

#[command_handler]
async fn release(Release(id): Release, tx: Tx<Db>) -> sqlx::Result<()> {
    settle(id, &tx, "released").await
}

async fn settle(id: Id, tx: &Tx<Db>, how: &str) -> sqlx::Result<()> {
    record(tx, id, "settled").await?;
    record(tx, id, how).await
}
