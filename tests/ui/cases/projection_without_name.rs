use cqrs_core::prelude::*;

#[projection(reset)]
fn empty() {}

fn main() {}
