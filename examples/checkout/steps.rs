//! The shop's messages and handlers. None of them knows of the workflow.

use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};
use sqlx::Sqlite;

pub const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS orders (id INTEGER PRIMARY KEY);
    CREATE TABLE IF NOT EXISTS history (id INTEGER NOT NULL, what TEXT NOT NULL);";

/// The row commits once. The printed line is outside the transaction, so a kill may repeat it.
async fn note(tx: &Tx<Sqlite>, order: u32, what: &str) -> sqlx::Result<()> {
    sqlx::query("INSERT INTO history VALUES (?, ?)").bind(order).bind(what).execute(tx).await?;
    println!("{order}: {what}");
    Ok(())
}

pub struct PlaceOrder {
    pub order: u32,
    pub customer: &'static str,
}

#[as_message]
#[derive(Event, Serialize, Deserialize)]
pub struct OrderPlaced {
    pub order: u32,
    pub customer: String,
}

/// The order's row and the start of its checkout commit together.
#[command_handler]
async fn place(
    PlaceOrder { order, customer }: PlaceOrder,
    tx: Tx<Sqlite>,
    events: Events,
) -> sqlx::Result<()> {
    let inserted =
        sqlx::query("INSERT OR IGNORE INTO orders VALUES (?)").bind(order).execute(&tx).await?;
    if inserted.rows_affected() == 1 {
        events.raise(OrderPlaced { order, customer: customer.to_owned() });
    }
    Ok(())
}

#[as_message]
#[derive(Serialize, Deserialize)]
pub struct ReserveStock {
    pub order: u32,
}

#[command_handler]
async fn reserve(ReserveStock { order }: ReserveStock, tx: Tx<Sqlite>) -> sqlx::Result<()> {
    note(&tx, order, "reserved").await
}

#[as_message]
#[derive(Serialize, Deserialize)]
pub struct ReleaseStock {
    pub order: u32,
}

#[command_handler]
async fn release(ReleaseStock { order }: ReleaseStock, tx: Tx<Sqlite>) -> sqlx::Result<()> {
    note(&tx, order, "released").await
}

/// It has a route, so it runs as a job, in whichever worker has its handler.
#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
pub struct RequestPayment {
    pub order: u32,
    pub customer: String,
}

#[as_message]
#[derive(Event, Serialize, Deserialize)]
pub struct PaymentReceived {
    pub order: u32,
    pub payment: String,
}

/// Stands in for the bank and its webhook. Bob never pays.
#[command_handler]
async fn request_payment(
    RequestPayment { order, customer }: RequestPayment,
    tx: Tx<Sqlite>,
    events: Events,
) -> sqlx::Result<()> {
    if customer != "bob" {
        events.raise(PaymentReceived { order, payment: format!("P-{order}") });
    }
    note(&tx, order, "billed").await
}

#[as_message]
#[derive(Serialize, Deserialize)]
pub struct Ship {
    pub order: u32,
    pub payment: String,
}

#[command_handler]
async fn ship(Ship { order, payment }: Ship, tx: Tx<Sqlite>) -> sqlx::Result<()> {
    note(&tx, order, &format!("shipped for {payment}")).await
}

#[as_message]
#[derive(Serialize, Deserialize)]
pub struct AskForReview {
    pub order: u32,
}

#[command_handler]
async fn ask_for_review(AskForReview { order }: AskForReview, tx: Tx<Sqlite>) -> sqlx::Result<()> {
    note(&tx, order, "asked for a review").await
}
