//! The number of heap allocations in a dispatch. `benches/` counts the instructions.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::FutureExt;

use crate::support::*;

struct Rate(u64);
struct Lazy(u64);
struct Bump(u64, #[allow(dead_code)] [u64; 20]);
struct Read;
struct Total;

#[command_handler]
async fn bump(command: Bump, rate: &Rate, _: CommandBus) -> anyhow::Result<u64> {
    Ok(command.0 + rate.0)
}

#[query_handler]
fn read(_: &Read, lazy: Arc<Lazy>) -> u64 {
    lazy.0
}

#[derive(Event)]
struct Ticked(u64);

#[event_subscriber]
async fn add_tick(Ticked(step): &Ticked, sum: &AtomicU64) {
    sum.fetch_add(*step, Ordering::Relaxed);
}

#[event_subscriber]
fn add_rate(_: &Ticked, rate: &Rate, sum: &AtomicU64) {
    sum.fetch_add(rate.0, Ordering::Relaxed);
}

#[query_handler]
fn total(_: Total, sum: &AtomicU64) -> u64 {
    sum.load(Ordering::Relaxed)
}

fn builder() -> cqrs_core::AppBuilder {
    let builder = builder!().provide(Rate(1)).provide(AtomicU64::new(0));
    builder.provide_lazy(|| async { Ok(Lazy(3)) })
}

fn app() -> App {
    builder().build().unwrap()
}

#[derive(Stamp)]
struct Tenant;

struct Tick(u64);
struct Double(u64);

#[command_handler]
fn tick(Tick(step): Tick, events: Events) {
    events.raise(Ticked(step));
}

#[command_handler]
fn double(Double(number): Double) -> u64 {
    2 * number
}

// Middleware may keep a reply in a future that has to be `Unpin`.
const _: fn(&mut cqrs_core::Reply) = |reply| _ = std::pin::Pin::new(reply);

struct PassOn;

impl Middleware for PassOn {
    async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
        // This compiles only while the future is `Unpin`, as it has to stay.
        (&mut next.run(envelope)).await
    }
}

#[test]
fn a_dispatch_pays_only_for_what_it_uses() {
    fn count<F: Future<Output = Result<T, E>>, T, E>(dispatch: impl Fn() -> F) -> u64 {
        let run = || assert!(dispatch().now_or_never().unwrap().is_ok());
        run();
        allocation_counter::measure(run).count_total
    }
    let bus = app().command_bus();
    assert_eq!(count(|| bus.dispatch_with(Double(1), Tenant)), 3);
    assert_eq!(count(|| bus.dispatch(Tick(1))), 1);

    let bus = builder().middleware(PassOn).build().unwrap().command_bus();
    assert_eq!(count(|| bus.dispatch(Double(1))), 0);
    assert_eq!(count(|| bus.dispatch(Tick(1))), 1);
}

struct Keep<const WORDS: usize>(#[allow(dead_code)] Arc<()>, [u64; WORDS]);

#[command_handler]
fn keep_small(command: Keep<1>) -> Keep<1> {
    command
}

#[command_handler]
fn keep_large(command: Keep<500>) -> Keep<500> {
    command
}

/// Stops a message with a stamp before its handler, and one with two stamps after it.
struct StopStamped;

impl Middleware for StopStamped {
    async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
        match envelope.stamps().all::<Tenant>().count() {
            0 => next.run(envelope).await,
            1 => Err(DispatchError::refused("early")),
            _ => next.run(envelope).await.and(Err(DispatchError::refused("late"))),
        }
    }
}

#[tokio::test]
async fn reused_allocations_keep_no_message_output_or_service_alive() {
    let token = Arc::new(());
    let app = builder().provide(Keep(token.clone(), [])).middleware(StopStamped).build().unwrap();
    let bus = app.command_bus();
    macro_rules! send_three {
        ($words:literal) => {
            let message = || Keep(token.clone(), [7; $words]);
            assert_eq!(bus.dispatch(message()).await.unwrap().1, [7; $words]);
            assert!(bus.dispatch_with(message(), Tenant).await.is_err());
            assert!(bus.dispatch_with(message(), (Tenant, Tenant)).await.is_err());
            assert_eq!(Arc::strong_count(&token), 2);
        };
    }
    send_three!(1);
    send_three!(500);

    bus.dispatch(Tick(1)).await.unwrap();
    drop((bus, app));
    assert_eq!(Arc::strong_count(&token), 1);
}

#[test]
fn an_event_costs_one_allocation_for_all_its_subscribers() {
    let app = app();
    let publish = || app.event_bus().publish(Ticked(10)).now_or_never().unwrap().unwrap();
    publish();
    assert_eq!(allocation_counter::measure(publish).count_total, 1);
    assert_eq!(app.query_bus().ask(Total).now_or_never().unwrap().unwrap(), 22);
}

#[test]
fn a_handler_that_returns_at_once_costs_no_allocation() {
    let app = app();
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
