use cqrs_core::jobs::failure_handler;

struct Charge;

#[failure_handler]
fn give_up(_: Charge) {}

fn main() {}
