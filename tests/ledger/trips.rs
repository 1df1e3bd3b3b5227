//! A workflow with every kind of call, which fails in the end. The variable `TRIPS` adds it to the program.

use std::time::Duration;

use cqrs_core::prelude::*;
use cqrs_core::workflows::{Flow, Wait, workflow};
use serde::{Deserialize, Serialize};
use sqlx::AssertSqlSafe;

use super::Db;

#[as_message(workflow)]
#[derive(Command, Serialize, Deserialize)]
struct Trip {
    id: u64,
    #[redact]
    card: String,
}

#[as_message(workflow)]
#[derive(Command, Serialize, Deserialize)]
struct Excursion;

#[as_message]
#[derive(Event, Serialize, Deserialize)]
struct Confirmed {
    trip: u64,
}

#[workflow(name = "trip", key = id)]
async fn trip(trip: Trip, flow: Flow, #[key(trip)] confirmed: Wait<Confirmed>) -> anyhow::Result<()> {
    // The variable stands for a deploy that changes the first step.
    let number = if std::env::var_os("CHANGED").is_some() { 9 } else { 1 };
    flow.run(Pay { number, card: trip.card }).await?;
    flow.compensate(Book(-1));
    flow.run(BookThere(2)).await?;
    flow.compensate(BookThere(-2));
    confirmed.next_within(Duration::from_secs(3600)).await?;
    flow.sleep(Duration::from_millis(5)).await?;
    let (first, second) = tokio::join!(flow.run(Book(3)), flow.run(Book(4)));
    first.and(second)?;
    flow.run(Excursion).await?;
    anyhow::bail!("the flight is full")
}

#[workflow(name = "excursion")]
async fn excursion(_: Excursion, flow: Flow) -> anyhow::Result<()> {
    Ok(flow.run(Book(5)).await?)
}

#[as_message]
#[derive(Serialize, Deserialize)]
struct Confirm(u64);

#[command_handler]
fn confirm(Confirm(trip): Confirm, events: Events) {
    events.raise(Confirmed { trip });
}

/// Writes its number, and queues a `BookThere` of 100.
#[as_message]
#[derive(Serialize, Deserialize)]
struct Pay {
    number: i64,
    #[redact]
    card: String,
}

#[command_handler]
async fn pay(Pay { number, .. }: Pay, tx: Tx<Db>) -> anyhow::Result<()> {
    write(&tx, number).await?;
    Ok(command_bus().dispatch(BookThere(100)).await?)
}

#[as_message]
#[derive(Serialize, Deserialize)]
struct Book(i64);

#[command_handler]
async fn book(Book(number): Book, tx: Tx<Db>) -> anyhow::Result<()> {
    if number == -1 {
        std::fs::write("last step", "")?;
    }
    Ok(write(&tx, number).await?)
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct BookThere(i64);

#[command_handler]
async fn book_there(BookThere(number): BookThere, tx: Tx<Db>) -> sqlx::Result<()> {
    write(&tx, number).await
}

async fn write(tx: &Tx<Db>, number: i64) -> sqlx::Result<()> {
    sqlx::raw_sql(AssertSqlSafe(format!("INSERT INTO effects VALUES ({number})"))).execute(tx).await.map(drop)
}
