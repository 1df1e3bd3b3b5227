//! What a `Timeout` does to the messages of a worker.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use cqrs_core::middleware::Timeout;
use tokio::time::sleep;

use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

fn open(limit: Duration) -> (App, Trace) {
    traced(
        builder!()
            .transport("async", "in-memory://")
            .provide(AtomicUsize::new(0))
            .middleware(Timeout::new(limit)),
    )
}

#[as_message(transport = "async")]
#[derive(Event, Serialize, Deserialize)]
struct Shipped;

#[event_subscriber]
fn a_gives_up(_: &Shipped, trace: &Trace) -> Result<(), Unrecoverable> {
    trace.note("a");
    Err(Unrecoverable::new("no"))
}

#[event_subscriber(max_retries = 1)]
async fn b_hangs(_: &Shipped, trace: &Trace) {
    trace.note("b");
    std::future::pending::<()>().await;
}

#[event_subscriber]
fn c_is_healthy(_: &Shipped, trace: &Trace) {
    trace.note("c");
}

#[tokio::test(start_paused = true)]
async fn a_timeout_counts_against_the_subscriber_that_hangs_and_no_other() {
    let (app, trace) = open(SECOND);
    app.event_bus().publish(Shipped).await.unwrap();
    assert_eq!(drain(&app).await.failed(), 1);
    assert_eq!(trace.lines(), ["a", "b", "b", "c"]);
}

#[as_message(transport = "async")]
#[derive(Event, Serialize, Deserialize)]
struct Counted;

#[derive(Event)]
struct Summed;

#[event_subscriber]
fn sum(_: Batch<Counted>, events: Events, trace: &Trace) {
    trace.note("batch");
    events.raise(Summed);
}

#[event_subscriber]
async fn slow_follow_up(_: &Summed, trace: &Trace) {
    sleep(SECOND * 95 / 100).await;
    trace.note("followed");
}

#[tokio::test(start_paused = true)]
async fn what_follows_a_committed_batch_does_not_time_it_out() {
    let (app, trace) = open(SECOND);
    app.event_bus().publish(Counted).await.unwrap();
    app.worker().time_limit(60 * SECOND).signals([]).run().await.unwrap();
    assert_eq!(trace.lines(), ["batch", "followed"]);
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Render;

#[command_handler(blocking, concurrency = 1, max_retries = 0)]
fn render(_: Render, running: &AtomicUsize, trace: &Trace) {
    let others = running.fetch_add(1, Ordering::SeqCst);
    std::thread::sleep(SECOND / 10);
    running.fetch_sub(1, Ordering::SeqCst);
    trace.note(format!("beside {others}"));
}

#[tokio::test]
async fn a_blocking_handler_that_timed_out_keeps_its_concurrency_permit_and_is_waited_for() {
    let (app, trace) = open(SECOND / 100);
    app.command_bus().dispatch_all((0..4).map(|_| Render)).await.unwrap();
    drain(&app).await;
    assert_eq!(trace.lines(), ["beside 0"; 4]);
}
