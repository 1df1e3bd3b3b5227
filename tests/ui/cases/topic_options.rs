use cqrs_core::prelude::*;

#[as_message(topic = "orders", transport = "async", deduplicate = order)]
#[derive(Event, serde::Serialize, serde::Deserialize)]
struct OrderPaid {
    order: u64,
}

#[as_message(topic = "orders/eu")]
#[derive(Event, serde::Serialize, serde::Deserialize)]
struct OrderShipped;

fn main() {}
