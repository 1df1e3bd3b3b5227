use cqrs_core::prelude::*;

struct PlaceOrder;

struct Shop;

#[handlers]
impl Shop {
    #[command_handler]
    fn place(&self, _: PlaceOrder) {
        let _ = self.;
    }
}

fn main() {
    Shop.place(PlaceOrder);
    let _ = command_bus().dispatch(PlaceOrder);
}
