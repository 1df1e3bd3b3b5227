use cqrs_core::prelude::*;
use cqrs_core::workflows::*;

#[as_message]
#[derive(Command, serde::Serialize, serde::Deserialize)]
struct Checkout;

#[workflow(name = "checkout")]
async fn checkout(_: Checkout) {}

fn main() {}
