use cqrs_core::prelude::*;

#[command_handler]
fn place(_: PlaceOder) {}

fn main() {}
