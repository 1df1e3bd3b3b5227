//! What the store's services say to each other. It has no handlers, and no type that only one service uses.

use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

/// Asks billing for money. [`PaymentSettled`] is the answer.
#[as_message(transport = "billing", name = "billing.charge")]
#[derive(Command, Serialize, Deserialize)]
#[command(error = cqrs_core::BoxError)]
pub struct Charge {
    /// The order's number.
    pub order: u32,
    /// What it costs.
    pub cents: u32,
}

/// Billing has charged an order, or has failed to.
#[as_message(topic = "payments", name = "payments.settled")]
#[derive(Event, Serialize, Deserialize)]
pub struct PaymentSettled {
    /// The order's number.
    pub order: u32,
    /// False if the card was declined.
    pub is_paid: bool,
}

/// The shop has accepted an order, which is paid.
#[as_message(topic = "orders", name = "orders.confirmed")]
#[derive(Event, Serialize, Deserialize)]
pub struct OrderConfirmed {
    /// The order's number.
    pub order: u32,
}

/// Shipping has handed an order to the carrier.
#[as_message(topic = "parcels", name = "parcels.shipped")]
#[derive(Event, Serialize, Deserialize)]
pub struct ParcelShipped {
    /// The order's number.
    pub order: u32,
    /// The carrier's number for the parcel.
    pub tracking: String,
}
