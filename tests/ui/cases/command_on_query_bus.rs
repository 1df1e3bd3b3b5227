use cqrs_core::prelude::*;

struct PlaceOrder;

#[command_handler]
fn place(_: PlaceOrder) {}

async fn checkout() {
    query_bus().ask(PlaceOrder).await.unwrap();
}

fn main() {
    let _ = checkout();
}
