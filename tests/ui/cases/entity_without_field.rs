use cqrs_core::prelude::*;

#[derive(RecordsEvents)]
struct Order(u64);

fn main() {
    Order(1).recorded_events();
}
