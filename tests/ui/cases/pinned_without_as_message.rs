use cqrs_core::prelude::*;

#[derive(Event)]
struct OrderPlaced;

#[event_subscriber(transport = "mail")]
fn notify(_: &OrderPlaced) {}

fn main() {}
