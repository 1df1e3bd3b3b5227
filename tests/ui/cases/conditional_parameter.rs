use cqrs_core::prelude::*;

struct PlaceOrder;

#[command_handler]
fn place(_: PlaceOrder, #[cfg(any())] _events: Events) {}

fn main() {
    let _ = command_bus().dispatch(PlaceOrder);
}
