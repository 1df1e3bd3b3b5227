use cqrs_core::prelude::*;

struct PlaceOrder;

#[command_handler(retry_delay = 5)]
fn place(_: PlaceOrder) {}

fn main() {}
