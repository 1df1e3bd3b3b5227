use cqrs_core::prelude::*;

struct PlaceOrder;

#[command_handler(batch_size = 10)]
fn place(_: PlaceOrder) {}

fn main() {}
