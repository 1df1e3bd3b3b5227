use cqrs_core::prelude::*;

#[derive(Event)]
struct OrderPlaced;

#[event_subscriber(priorty = 3)]
fn notify(_: &OrderPlaced) {}

fn main() {
    notify(&OrderPlaced);
}
