//! The tour: a small shop with commands, queries, events, a queued message and a worker.
//!
//! `cargo run` walks through it. With arguments it is the shop's console: `cargo run -- debug`.

mod mail;
mod orders;
mod stock;

use std::process::ExitCode;

use cqrs_core::prelude::*;

use self::orders::{OrderStatus, Orders, PlaceOrder};
use self::stock::Stock;

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    // Without `.transport(..)` the queue would be `cqrs.db`, here in the working directory.
    let folder = tempfile::tempdir()?;
    let app = App::builder()
        .provide(Orders::default())
        .provide(Stock::with("tea", 5))
        .transport("async", format!("sqlite://{}", folder.path().join("queue.db").display()))
        .install()?;
    if std::env::args_os().len() > 1 {
        return Ok(cqrs_core::console::run(&app).await);
    }

    println!("1. A command returns its handler's result, and its event reaches the subscribers.");
    let id = command_bus().dispatch(PlaceOrder { sku: "tea".into(), quantity: 2 }).await?;
    println!("   placed order {id}");

    println!("\n2. A failure comes back typed. Nothing that the command raised is published.");
    match command_bus().dispatch(PlaceOrder { sku: "tea".into(), quantity: 9 }).await {
        Err(DispatchError::Handler(error)) => println!("   refused: {error}"),
        other => anyhow::bail!("expected the shop to run out of tea, and got {other:?}"),
    }

    println!("\n3. A query reads. The receipt still waits in the SQLite queue.");
    println!("   order {id}: {:?}", query_bus().ask(OrderStatus(id)).await?);

    println!("\n4. A worker handles the queued message.");
    println!("   worker: {}", app.worker().until_empty().run().await?);
    println!("   order {id}: {:?}", query_bus().ask(OrderStatus(id)).await?);

    println!("\n5. The listing shows what the annotations wired.\n");
    print!("{}", app.registry());
    Ok(ExitCode::SUCCESS)
}
