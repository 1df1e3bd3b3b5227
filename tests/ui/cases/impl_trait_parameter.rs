use cqrs_core::prelude::*;

struct PlaceOrder;

#[command_handler]
fn place(_: PlaceOrder, _store: &impl Default) {}

fn main() {
    let _ = command_bus().dispatch(PlaceOrder);
}
