use cqrs_core::prelude::*;

struct PlaceOrder;

async fn checkout() {
    command_bus().dispatch(PlaceOrder).await.unwrap();
}

fn main() {
    let _ = checkout();
}
