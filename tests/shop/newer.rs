//! A message that only the next version of the program knows. The variable `NEWER` turns it on.

use cqrs_core::prelude::*;

#[as_message(transport = "async")]
#[derive(serde::Serialize, serde::Deserialize)]
struct Novelty(u32);

#[command_handler]
fn novelty(Novelty(number): Novelty) -> std::io::Result<()> {
    crate::note(&format!("novelty {number}"))
}
