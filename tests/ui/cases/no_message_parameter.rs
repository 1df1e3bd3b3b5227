use cqrs_core::prelude::*;

#[command_handler]
fn place() {}

fn main() {
    place();
}
