use cqrs_core::prelude::*;

use std::sync::Mutex;

struct PlaceOrder;

#[command_handler]
async fn place(_: PlaceOrder, count: &Mutex<u32>) {
    let mut count = count.lock().unwrap();
    std::future::ready(()).await;
    *count += 1;
}

fn main() {
    let _ = command_bus().dispatch(PlaceOrder);
}
