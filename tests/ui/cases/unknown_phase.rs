use cqrs_core::prelude::*;

#[derive(Event)]
struct OrderPlaced;

#[event_subscriber(phase = "before-commit")]
fn notify(_: &OrderPlaced) {}

fn main() {}
