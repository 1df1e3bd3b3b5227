use cqrs_core::prelude::*;

#[derive(Stamp)]
#[stamp(propagate, store)]
struct Tenant(String);

fn main() {}
