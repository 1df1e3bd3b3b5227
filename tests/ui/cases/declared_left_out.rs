use cqrs_core::prelude::*;

#[derive(Command)]
struct PlaceOrder;

#[command_handler]
fn place(_: PlaceOrder) {}

fn main() {}
