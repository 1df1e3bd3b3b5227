use cqrs_core::prelude::*;

#[derive(Event)]
struct OrderPlaced;

#[event_subscriber]
fn notify(_: &OrderPlaced) -> u64 {
    1
}

fn main() {}
