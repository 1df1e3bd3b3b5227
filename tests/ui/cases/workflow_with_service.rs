use cqrs_core::prelude::*;
use cqrs_core::workflows::*;

#[as_message]
#[derive(Event, serde::Serialize, serde::Deserialize)]
struct Placed {
    order: u64,
}

struct Mailer;

#[workflow(name = "checkout", key = order)]
async fn checkout(_: Placed, _: &Mailer) {}

fn main() {}
