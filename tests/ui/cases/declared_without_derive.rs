use cqrs_core::prelude::*;

struct PlaceOrder;

#[command_handler(declared)]
fn place(_: PlaceOrder) {}

fn main() {}
