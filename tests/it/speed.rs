//! A handler pays only for what it uses. `benches/` counts the instructions.

use std::sync::Arc;

use futures_util::FutureExt;

use crate::support::*;

struct Rate(u64);
struct Lazy(u64);
struct Bump(u64, #[allow(dead_code)] [u64; 20]);
struct Read;

#[command_handler]
async fn bump(command: Bump, rate: &Rate, _: CommandBus) -> anyhow::Result<u64> {
    Ok(command.0 + rate.0)
}

#[query_handler]
fn read(_: &Read, lazy: Arc<Lazy>) -> u64 {
    lazy.0
}

#[test]
fn a_handler_that_returns_at_once_costs_no_allocation() {
    let app = builder!().provide(Rate(1)).provide_lazy(|| async { Ok(Lazy(3)) }).build().unwrap();
    let ask = || assert_eq!(app.query_bus().ask(Read).now_or_never().unwrap().unwrap(), 3);
    assert_ne!(
        allocation_counter::measure(ask).count_total,
        0,
        "building the lazy service allocates"
    );

    let counted = allocation_counter::measure(|| {
        assert_eq!(
            app.command_bus().dispatch(Bump(1, [0; 20])).now_or_never().unwrap().unwrap(),
            2
        );
        ask();
    });
    assert_eq!(counted.count_total, 0);
}
