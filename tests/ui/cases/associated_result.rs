use cqrs_core::prelude::*;

struct Count;
struct Stock;

trait Counts {
    type Total;
    fn count(&self, query: Count) -> Self::Total;
}

#[handlers]
impl Counts for Stock {
    type Total = u32;

    #[query_handler]
    fn count(&self, _: Count) -> Self::Total {
        0
    }
}

fn main() {}
