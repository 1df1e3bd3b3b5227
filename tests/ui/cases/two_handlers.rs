use cqrs_core::prelude::*;

struct PlaceOrder;

#[command_handler]
fn first(_: PlaceOrder) {}

#[command_handler]
fn second(_: PlaceOrder) -> u64 {
    1
}

fn main() {
    let _ = command_bus().dispatch(PlaceOrder);
}
