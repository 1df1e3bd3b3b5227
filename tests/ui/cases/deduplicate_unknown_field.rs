use cqrs_core::prelude::*;

#[as_message(deduplicate = usr)]
#[derive(serde::Serialize, serde::Deserialize)]
struct Refresh {
    user: u64,
}

fn main() {}
