use cqrs_core::prelude::*;

#[derive(Command)]
struct PlaceOrder;

#[command_handler(declard)]
fn place(_: PlaceOrder) {}

fn main() {
    let _ = command_bus().dispatch(PlaceOrder);
}
