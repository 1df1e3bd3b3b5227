use cqrs_core::prelude::*;

struct PlaceOrder;

#[command_handler]
fn place<S: Default>(_: PlaceOrder, _store: &S) {}

fn main() {
    let _ = command_bus().dispatch(PlaceOrder);
}
