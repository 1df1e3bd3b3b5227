use cqrs_core::prelude::*;

struct PlaceOrder;

#[command_handler(blocking)]
async fn place(_: PlaceOrder) {}

fn main() {
    let _ = command_bus().dispatch(PlaceOrder);
}
