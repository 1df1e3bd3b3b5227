//! An export that takes too long for one request. It is a job, which the client polls.

use std::fmt::Write;
use std::time::Duration;

use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};
use sqlx::SqlitePool;

use crate::shop::ShopError;

#[as_message(transport = "exports", result)]
#[derive(Serialize, Deserialize)]
pub struct ExportOrders;

/// Returns the orders as CSV. It reads through the pool, since a `Tx` would hold SQLite's write lock.
#[command_handler(timeout = "10m")]
async fn export_orders(
    _: ExportOrders,
    context: Context,
    pool: &SqlitePool,
) -> Result<String, ShopError> {
    let select = sqlx::query_as("SELECT id, status FROM orders ORDER BY id");
    let orders: Vec<(i64, String)> = select.fetch_all(pool).await?;
    let mut csv = String::from("id,status\n");
    for (done, (id, status)) in orders.iter().enumerate() {
        if context.is_cancelled() {
            break;
        }
        // Stands in for slow work.
        tokio::time::sleep(Duration::from_millis(300)).await;
        let _ = writeln!(csv, "{id},{status}");
        context.progress(100 * (done + 1) / orders.len()).await;
    }
    Ok(csv)
}
