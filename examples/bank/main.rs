//! An event-sourced bank with a projection, in a temporary SQLite file.

mod account;
mod balances;

use std::time::Duration;

use cqrs_core::prelude::*;
use sqlx::SqlitePool;

use self::account::{Account, Deposit, Transfer};
use self::balances::Balances;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let pool =
        SqlitePool::connect(&format!("sqlite://{}/bank.db?mode=rwc", folder.path().display()))
            .await?;
    sqlx::query(balances::TABLE).execute(&pool).await?;
    let app = App::builder().database(pool).install()?;
    tokio::spawn(app.worker().run());

    command_bus().dispatch(Deposit { to: "checking", amount: 100 }).await?;
    for amount in [30, 90] {
        match command_bus().dispatch(Transfer { from: "checking", to: "savings", amount }).await {
            Ok(()) => println!("moved {amount}"),
            Err(error) => println!("cannot move {amount}: {error}"),
        }
    }

    let store = app.event_store();
    let mut history = store.read_stream::<Account>("checking", 0)?;
    while let Some(stored) = history.next().await? {
        println!("checking, version {}: {:?}", stored.version(), stored.event());
    }
    store.wait_for("balances", Duration::from_secs(30)).await?;
    println!("balances: {:?}", query_bus().ask(Balances).await?);
    store.rebuild("balances").await?;
    println!("rebuilt: {:?}", query_bus().ask(Balances).await?);
    Ok(())
}
