use cqrs_core::prelude::*;

struct PlaceOrder {
    sku: String,
}

#[command_handler]
fn place(command: PlaceOrder) {
    let _ = command.sku.;
}

fn main() {
    place(PlaceOrder { sku: String::new() });
    let _ = command_bus().dispatch(PlaceOrder { sku: String::new() });
}
