//! Three orders go through a checkout that survives its process. Kill the program at any moment, and run it again.
//!
//! The state is in the file `checkout.db`; delete that to start anew. With arguments, the program is the console:
//! try `workflows list` and `workflows show checkout 2`.

mod checkout;
mod steps;

use std::process::ExitCode;
use std::time::Duration;

use cqrs_core::TransportOptions;
use cqrs_core::prelude::*;
use sqlx::SqlitePool;

use self::steps::{PlaceOrder, SCHEMA};

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    let pool = SqlitePool::connect("sqlite://checkout.db?mode=rwc").await?;
    sqlx::raw_sql(SCHEMA).execute(&pool).await?;
    // With a short lease, the next run soon takes over what a killed one was doing.
    let app = App::builder()
        .database(pool.clone())
        .transport("async", "doctrine://default?redeliver_timeout=2s")
        .workflow_options(TransportOptions::new().redeliver_timeout(Duration::from_secs(2)))
        .install()?;
    if std::env::args().len() > 1 {
        return Ok(cqrs_core::console::run(&app).await);
    }

    let orders = [(1, "ada"), (2, "bob"), (3, "cyd")];
    for (order, customer) in orders {
        command_bus().dispatch(PlaceOrder { order, customer }).await?;
    }
    let worker = app.worker();
    let all_ended = async move {
        for (order, _) in orders {
            let checkout = app.workflow("checkout", order);
            while !checkout.status().await.is_ok_and(|status| status.state().has_ended()) {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    };
    worker.stop_when(all_ended).run().await?;

    let history = "SELECT id, group_concat(what, ', ') FROM (SELECT * FROM history ORDER BY rowid) GROUP BY id";
    for (order, history) in sqlx::query_as::<_, (u32, String)>(history).fetch_all(&pool).await? {
        println!("order {order}: {history}");
    }
    Ok(ExitCode::SUCCESS)
}
