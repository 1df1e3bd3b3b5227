use cqrs_core::prelude::*;
use cqrs_core::workflows::*;

#[as_message]
#[derive(Event, serde::Serialize, serde::Deserialize)]
struct Placed {
    order: u64,
}

#[workflow(name = "checkout", key = id)]
async fn checkout(_: Placed) {}

fn main() {}
