use cqrs_core::prelude::*;

struct PlaceOrder;

#[command_handler]
fn place(_: Batch<PlaceOrder>) -> u64 {
    1
}

fn main() {}
