use cqrs_core::prelude::*;

#[derive(Command, Debug)]
struct Refund;

#[command_handler(declared, implements(std::fmt::Debug))]
fn refund(_: Refund) {}

fn main() {}
