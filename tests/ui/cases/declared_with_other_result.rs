use cqrs_core::prelude::*;

#[derive(Command)]
#[command(output = u64, error = String)]
struct PlaceOrder;

#[command_handler(declared)]
fn place(_: PlaceOrder) -> u32 {
    1
}

fn main() {}
