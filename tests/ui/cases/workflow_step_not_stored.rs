use cqrs_core::prelude::*;
use cqrs_core::workflows::*;

#[as_message]
#[derive(Event, serde::Serialize, serde::Deserialize)]
struct Placed {
    order: u64,
}

struct Ship;

#[command_handler]
fn ship(_: Ship) {}

#[workflow(name = "checkout", key = order)]
async fn checkout(_: Placed, flow: Flow) -> Result<(), StepError> {
    flow.run(Ship).await
}

fn main() {}
