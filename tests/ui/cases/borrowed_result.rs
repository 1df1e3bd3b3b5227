use cqrs_core::prelude::*;

struct Name;

#[query_handler]
fn name(_: Name, name: &String) -> &str {
    name
}

fn main() {
    let _ = query_bus().ask(Name);
}
