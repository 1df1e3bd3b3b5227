use cqrs_core::prelude::*;

#[as_message(topic = "orders", transport = "async")]
#[derive(Event, serde::Serialize, serde::Deserialize)]
struct OrderPaid {
    order: u64,
}

fn main() {}
