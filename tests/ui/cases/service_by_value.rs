use cqrs_core::prelude::*;

struct PlaceOrder;

struct Orders;

#[command_handler]
fn place(_: PlaceOrder, _orders: Orders) {}

fn main() {
    let _ = command_bus().dispatch(PlaceOrder);
}
