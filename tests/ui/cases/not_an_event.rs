use cqrs_core::prelude::*;

struct OrderPlaced;

#[event_subscriber]
fn notify(_: &OrderPlaced) {}

fn main() {}
