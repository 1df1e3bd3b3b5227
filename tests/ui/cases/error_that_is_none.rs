use cqrs_core::prelude::*;

struct PlaceOrder;

struct Oops;

#[command_handler]
fn place(_: PlaceOrder) -> Result<(), Oops> {
    Err(Oops)
}

fn main() {
    let _ = command_bus().dispatch(PlaceOrder);
}
