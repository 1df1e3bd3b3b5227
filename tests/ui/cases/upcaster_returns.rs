use cqrs_core::prelude::*;

struct Cents(i64);

#[upcaster(name = "account", version = 1)]
fn cents(euros: i64) -> Cents {
    Cents(100 * euros)
}

fn main() {}
