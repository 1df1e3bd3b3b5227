use cqrs_core::prelude::*;

#[as_message(transport = "async")]
#[derive(serde::Serialize, serde::Deserialize)]
struct PlaceOrder;

#[command_handler]
fn place(_: PlaceOrder) -> Result<u64, String> {
    Ok(1)
}

fn main() {
    let _ = command_bus().dispatch(PlaceOrder);
}
