use cqrs_core::prelude::*;
use cqrs_core::workflows::*;

#[as_message]
#[derive(Event, serde::Serialize, serde::Deserialize)]
struct Placed {
    order: u64,
}

#[workflow(name = "checkout", key = order)]
async fn checkout(placed: Placed) -> u64 {
    placed.order
}

fn main() {}
