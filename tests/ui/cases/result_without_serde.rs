use cqrs_core::prelude::*;

struct File;

#[as_message(transport = "async", result)]
#[derive(serde::Serialize, serde::Deserialize)]
struct Export;

#[command_handler]
fn export(_: Export) -> File {
    File
}

fn main() {}
