use cqrs_core::prelude::*;

#[derive(Event)]
struct Sold;

#[projection(name = "revenue")]
fn add(_: &Sold) {}

fn main() {}
