//! The store's shop, whose workflow takes three orders through billing and shipping.
//!
//! Run `store-shop`, `store-billing` and `store-shipping` in one folder, in any order. They share the file
//! `store.db`; delete that to start anew. `CQRS_TRANSPORT` moves their messages to PostgreSQL or Redis.
//! With arguments, each program is its console: try `subscriptions`, `debug` and `workflows list`.

use std::process::ExitCode;
use std::time::Duration;

use cqrs_core::prelude::*;
use cqrs_core::workflows::{Flow, Wait, workflow};
use serde::{Deserialize, Serialize};
use sqlx::SqlitePool;
use store_contracts::{Charge, OrderConfirmed, ParcelShipped, PaymentSettled};

#[as_message(workflow)]
#[derive(Command, Serialize, Deserialize)]
#[command(output = String)]
struct Fulfil {
    order: u32,
    cents: u32,
}

#[workflow(name = "fulfil", key = order)]
async fn fulfil(
    Fulfil { order, cents }: Fulfil,
    flow: Flow,
    payments: Wait<PaymentSettled>,
    parcels: Wait<ParcelShipped>,
) -> anyhow::Result<String> {
    flow.run(RequestPayment { order, cents }).await?;
    let payment = payments.next_within(Duration::from_secs(86_400)).await?;
    if !payment.is_some_and(|payment| payment.is_paid) {
        return Ok("not paid".to_owned());
    }
    flow.run(Confirm { order }).await?;
    Ok(format!("paid, and on its way as {}", parcels.next().await?.tracking))
}

#[as_message]
#[derive(Serialize, Deserialize)]
struct RequestPayment {
    order: u32,
    cents: u32,
}

/// As a step of its own, `Charge` would be a job, whose record billing could end only in the shop's database.
#[command_handler]
async fn request_payment(RequestPayment { order, cents }: RequestPayment) -> anyhow::Result<()> {
    Ok(command_bus().dispatch(Charge { order, cents }).await?)
}

#[as_message]
#[derive(Serialize, Deserialize)]
struct Confirm {
    order: u32,
}

#[command_handler]
fn confirm(Confirm { order }: Confirm, events: Events) {
    events.raise(OrderConfirmed { order });
}

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    let pool = SqlitePool::connect("sqlite://store.db?mode=rwc").await?;
    let app = App::builder().service("shop").database(pool).install()?;
    if std::env::args().len() > 1 {
        return Ok(cqrs_core::console::run(&app).await);
    }

    let orders = async {
        let mut jobs = Vec::new();
        for (order, cents) in [(1, 1_200), (2, 99_000), (3, 4_500)] {
            jobs.push((order, command_bus().start(Fulfil { order, cents }).await?));
        }
        println!("waiting for billing and shipping");
        for (order, job) in jobs {
            println!("order {order}: {}", job.result().await?);
        }
        anyhow::Ok(())
    };
    // The worker subscribes before it runs a workflow, so no answer can come too early.
    let (done, is_done) = tokio::sync::oneshot::channel::<()>();
    let (worked, placed) = tokio::join!(app.worker().stop_when(is_done).run(), async {
        let placed = orders.await;
        drop(done);
        placed
    });
    placed.and(worked.map_err(Into::into)).map(|_| ExitCode::SUCCESS)
}
