//! A table of all balances, built from the events.

use cqrs_core::prelude::*;
use sqlx::Sqlite;

use crate::account::AccountEvent;

pub const TABLE: &str = "CREATE TABLE balances (account TEXT PRIMARY KEY, balance BIGINT NOT NULL)";

/// The projection's write commits with its checkpoint, so each event counts once.
#[projection(name = "balances")]
async fn book(event: &Stored<AccountEvent>, tx: Tx<Sqlite>) -> sqlx::Result<()> {
    let add = sqlx::query(
        "INSERT INTO balances VALUES ($1, $2) ON CONFLICT DO UPDATE SET balance = balance + $2",
    );
    add.bind(event.stream_id()).bind(event.change()).execute(&tx).await.map(drop)
}

#[projection(name = "balances", reset)]
async fn empty(tx: Tx<Sqlite>) -> sqlx::Result<()> {
    sqlx::query("DELETE FROM balances").execute(&tx).await.map(drop)
}

pub struct Balances;

#[query_handler]
async fn balances(_: Balances, tx: Tx<Sqlite>) -> sqlx::Result<Vec<(String, i64)>> {
    sqlx::query_as("SELECT account, balance FROM balances ORDER BY account").fetch_all(&tx).await
}
