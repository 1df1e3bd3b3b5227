use cqrs_core::prelude::*;

#[derive(Stamp, serde::Serialize, serde::Deserialize)]
#[stamp(store)]
struct Tenant(String);

fn main() {}
