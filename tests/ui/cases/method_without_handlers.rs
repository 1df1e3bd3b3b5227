use cqrs_core::prelude::*;

struct PlaceOrder;

struct Shop;

impl Shop {
    #[command_handler]
    fn place(&self, _: PlaceOrder) {}
}

fn main() {}
