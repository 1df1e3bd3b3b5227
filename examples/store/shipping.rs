//! The store's shipping service. No other service names it: it subscribes by itself, and catches up.

use std::process::ExitCode;

use cqrs_core::TransportOptions;
use cqrs_core::prelude::*;
use sqlx::{Sqlite, SqlitePool};
use store_contracts::{OrderConfirmed, ParcelShipped};

#[event_subscriber]
async fn ship(
    &OrderConfirmed { order }: &OrderConfirmed,
    tx: Tx<Sqlite>,
    events: Events,
) -> sqlx::Result<()> {
    let tracking = format!("T-{order}");
    sqlx::query("INSERT INTO parcels VALUES (?, ?)")
        .bind(order)
        .bind(&tracking)
        .execute(&tx)
        .await?;
    println!("order {order}: shipped as {tracking}");
    events.raise(ParcelShipped { order, tracking });
    Ok(())
}

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    let pool = SqlitePool::connect("sqlite://store.db?mode=rwc").await?;
    sqlx::raw_sql("CREATE TABLE IF NOT EXISTS parcels (id INTEGER, tracking TEXT)")
        .execute(&pool)
        .await?;
    let app = App::builder()
        .service("shipping")
        .database(pool)
        .transport_options("orders", TransportOptions::new().start_at_oldest())
        .install()?;
    if std::env::args().len() > 1 {
        return Ok(cqrs_core::console::run(&app).await);
    }
    app.worker().run().await?;
    Ok(ExitCode::SUCCESS)
}
