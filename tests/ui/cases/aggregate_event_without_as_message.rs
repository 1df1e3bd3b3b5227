use cqrs_core::prelude::*;

#[derive(Default)]
struct Account;

#[derive(Event)]
struct Deposited;

impl Aggregate for Account {
    const NAME: &'static str = "account";
    type Event = Deposited;

    fn apply(&mut self, _: &Deposited) {}
}

fn main() {}
