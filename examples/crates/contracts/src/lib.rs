//! The messages that the other crates share. Each declares itself, since no handler is here.

use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

/// Takes money from a customer, and returns the invoice's number.
#[derive(Command)]
#[command(output = u32, error = Declined)]
pub struct Charge {
    /// The amount.
    pub cents: u64,
}

/// The bank said no.
#[derive(Debug, thiserror::Error)]
#[error("the card was declined")]
pub struct Declined;

/// Asks for all cents that were charged so far.
#[derive(Query)]
#[query(output = u64)]
pub struct Revenue;

/// A charge went through.
#[derive(Event)]
pub struct Charged {
    /// The invoice's number.
    pub invoice: u32,
}

/// Handled by the warehouse's own program, so this one needs no handler for it.
#[as_message(transport = "warehouse", name = "warehouse.ship")]
#[derive(Command, Serialize, Deserialize)]
pub struct Ship {
    /// The invoice's number.
    pub invoice: u32,
}
