//! Taking orders, and telling how they stand.

use std::sync::{Mutex, MutexGuard, PoisonError};

use cqrs_core::prelude::*;

use crate::mail::ReceiptSent;
use crate::stock::{OutOfStock, Stock};

pub struct PlaceOrder {
    pub sku: String,
    pub quantity: u32,
}

pub struct OrderStatus(pub u64);

#[derive(Event)]
pub struct OrderPlaced {
    pub id: u64,
}

#[derive(Clone, Copy, Debug)]
pub enum Status {
    Placed,
    Confirmed,
}

/// Each order's status. An order's id is its position in the list, counted from 1.
#[derive(Default)]
pub struct Orders(Mutex<Vec<Status>>);

impl Orders {
    fn all(&self) -> MutexGuard<'_, Vec<Status>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn place_of(id: u64) -> Option<usize> {
    usize::try_from(id).ok()?.checked_sub(1)
}

/// Reserves stock and records the order.
#[command_handler]
fn place_order(
    command: PlaceOrder,
    orders: &Orders,
    stock: &Stock,
    events: Events,
) -> Result<u64, OutOfStock> {
    stock.reserve(&command.sku, command.quantity, &events)?;
    let mut all = orders.all();
    all.push(Status::Placed);
    let id = all.len() as u64;
    events.raise(OrderPlaced { id });
    Ok(id)
}

/// Looks an order up.
#[query_handler]
fn order_status(query: OrderStatus, orders: &Orders) -> Option<Status> {
    orders.all().get(place_of(query.0)?).copied()
}

/// Counts an order as confirmed once its receipt is out.
#[event_subscriber]
fn confirm(event: &ReceiptSent, orders: &Orders) {
    let mut all = orders.all();
    if let Some(status) = place_of(event.order).and_then(|place| all.get_mut(place)) {
        *status = Status::Confirmed;
    }
}

/// Cheers.
#[event_subscriber]
fn ring_the_bell(event: &OrderPlaced) {
    println!("   ding! order {} came in", event.id);
}
