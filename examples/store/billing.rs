//! The store's billing service. It handles a command and publishes an event, so it needs no `service`.

use std::process::ExitCode;

use cqrs_core::BoxError;
use cqrs_core::prelude::*;
use sqlx::{Sqlite, SqlitePool};
use store_contracts::{Charge, PaymentSettled};

const CARD_LIMIT: u32 = 10_000;

#[command_handler(declared)]
async fn charge(
    Charge { order, cents }: Charge,
    tx: Tx<Sqlite>,
    events: Events,
) -> Result<(), BoxError> {
    let is_paid = cents <= CARD_LIMIT;
    if is_paid {
        sqlx::query("INSERT INTO charges VALUES (?, ?)")
            .bind(order)
            .bind(cents)
            .execute(&tx)
            .await?;
    }
    println!("order {order}: {}", if is_paid { "charged" } else { "declined" });
    events.raise(PaymentSettled { order, is_paid });
    Ok(())
}

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    let pool = SqlitePool::connect("sqlite://store.db?mode=rwc").await?;
    sqlx::raw_sql("CREATE TABLE IF NOT EXISTS charges (id INTEGER, cents INTEGER)")
        .execute(&pool)
        .await?;
    let app = App::builder().database(pool).install()?;
    if std::env::args().len() > 1 {
        return Ok(cqrs_core::console::run(&app).await);
    }
    app.worker().run().await?;
    Ok(ExitCode::SUCCESS)
}
