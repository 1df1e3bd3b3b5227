use cqrs_core::prelude::*;

#[upcaster(name = "account")]
fn cents(euros: i64) -> Option<i64> {
    Some(100 * euros)
}

fn main() {}
