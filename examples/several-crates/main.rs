//! An app of three crates: messages in `contracts`, their handlers in `billing`, and this program.
//!
//! `cargo run --bin several-crates`

use contracts::{Charge, Charged, Revenue, Ship};
use cqrs_core::prelude::*;

/// Tells the warehouse, in the same unit of work as the charge.
#[event_subscriber(phase = "before_commit")]
async fn ship_when_paid(event: &Charged, ship: Dispatch<Ship>) -> Result<(), DispatchError> {
    ship.dispatch(Ship { invoice: event.invoice }).await
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let app = App::builder()
        // The linker drops a crate that is never named. This makes that an error at start-up.
        .require_module("billing")
        .provide(billing::Ledger::default())
        .transport("warehouse", "in-memory://")
        .install()?;

    let invoice = command_bus().dispatch(Charge { cents: 1250 }).await?;
    println!("invoice {invoice}");
    if let Err(DispatchError::Handler(declined)) =
        command_bus().dispatch(Charge { cents: 999_999 }).await
    {
        println!("{declined}");
    }
    println!("revenue: {} cents\n", query_bus().ask(Revenue).await?);
    print!("{}", app.registry());
    Ok(())
}
