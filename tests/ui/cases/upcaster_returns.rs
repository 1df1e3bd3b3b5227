use cqrs_core::prelude::*;

#[upcaster(name = "account", version = 1)]
fn cents(euros: i64) -> i64 {
    100 * euros
}

fn main() {}
