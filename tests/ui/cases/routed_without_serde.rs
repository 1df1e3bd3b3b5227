use cqrs_core::prelude::*;

#[as_message(transport = "async")]
struct PlaceOrder;

#[command_handler]
fn place(_: PlaceOrder) {}

fn main() {
    let _ = command_bus().dispatch(PlaceOrder);
}
