use cqrs_core::prelude::*;

#[as_message(transport = "async")]
#[derive(serde::Serialize, serde::Deserialize)]
struct Total;

#[query_handler]
fn total(_: Total) -> u64 {
    1
}

fn main() {}
