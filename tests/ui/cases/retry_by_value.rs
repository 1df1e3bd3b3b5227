use cqrs_core::prelude::*;

struct Deposit;

#[command_handler(retry_on_conflict = 3)]
fn deposit(_: Deposit) {}

fn main() {
    let _ = command_bus().dispatch(Deposit);
}
