//! Handlers that leave numbers in the table `effects`.

use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};
use sqlx::AssertSqlSafe;

use super::Db;
use crate::dying::die;

pub async fn execute(tx: &Tx<Db>, sql: String) -> sqlx::Result<()> {
    sqlx::raw_sql(AssertSqlSafe(sql)).execute(tx).await.map(drop)
}

/// Writes its number, and queues a `Record` of the opposite.
#[as_message]
#[derive(Serialize, Deserialize)]
struct Order(i64);

#[command_handler]
async fn order(Order(number): Order, tx: Tx<Db>) -> anyhow::Result<()> {
    execute(&tx, format!("INSERT INTO effects VALUES ({number})")).await?;
    Ok(command_bus().dispatch(Record(-number)).await?)
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Record(i64);

#[command_handler]
async fn record(Record(number): Record, tx: Tx<Db>) -> sqlx::Result<()> {
    execute(&tx, format!("INSERT INTO effects VALUES ({number})")).await?;
    die("die before the commit");
    Ok(())
}

/// Starts a group with a `Record` of each number, and one more as its final command.
#[as_message]
#[derive(Serialize, Deserialize)]
struct RecordAll(Vec<i64>, i64);

#[command_handler]
async fn record_all(RecordAll(members, last): RecordAll) -> anyhow::Result<String> {
    let mut group = command_bus().group();
    group.extend(members.into_iter().map(Record)).then(Record(last));
    Ok(group.start().await?.id().to_string())
}

/// Starts a `Record` as a job, and returns its id.
#[as_message]
#[derive(Serialize, Deserialize)]
struct StartRecord(i64);

#[command_handler]
async fn start_record(StartRecord(number): StartRecord) -> anyhow::Result<String> {
    Ok(command_bus().start(Record(number)).await?.id().to_string())
}

/// The transfer's id, the paying account, the receiving account, and the amount.
#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Transfer(i64, i64, i64, i64);

#[command_handler]
async fn transfer(Transfer(id, from, to, amount): Transfer, tx: Tx<Db>) -> sqlx::Result<()> {
    let mut changes = [(from, -amount), (to, amount)];
    // All handlers lock the accounts in the same order, so they cannot deadlock.
    changes.sort_unstable();
    for (account, change) in changes {
        execute(
            &tx,
            format!("UPDATE accounts SET balance = balance + {change} WHERE id = {account}"),
        )
        .await?;
    }
    execute(&tx, format!("INSERT INTO effects VALUES ({id})")).await
}
