//! A handler's `concurrency` limit, and how it interacts with prefetching, rate limits and poison-message
//! isolation.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

fn with(dsn: &str) -> AppBuilder {
    builder!().transport("async", dsn).transport("other", "in-memory://").provide(Instant::now())
}

/// Its handler notes the second in which it starts, and then sleeps for this many seconds.
#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Single(u32);

#[command_handler(concurrency = 1)]
async fn single(Single(seconds): Single, start: &Instant, trace: &Trace) {
    trace.note(start.elapsed().as_secs());
    if seconds == 0 { tokio::task::yield_now().await } else { sleep(seconds * SECOND).await }
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Numbered(u32);

#[command_handler]
async fn numbered(Numbered(number): Numbered, trace: &Trace) {
    trace.note(format!("#{number}"));
    if number % 500 == 499 {
        // Long enough for the worker to release its prefetched messages.
        sleep(SECOND * 12 / 10).await;
    }
}

#[as_message(transport = "async")]
#[derive(Event, Serialize, Deserialize)]
struct Sold;

#[event_subscriber(priority = 1)]
fn in_bulk(batch: Batch<Sold>, trace: &Trace) {
    trace.note(format!("batch of {}", batch.len()));
}

#[event_subscriber(concurrency = 4)]
async fn one_by_one(_: &Sold, trace: &Trace) {
    tokio::task::yield_now().await;
    trace.note("one");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handler_with_a_concurrency_limit_gets_through_a_backlog() {
    let (app, _) = traced(with("in-memory://"));
    app.command_bus().dispatch_all((0..10_000).map(|_| Single(0))).await.unwrap();
    assert_eq!(timeout(FOREVER, drain(&app)).await.unwrap().handled(), 10_000);
}

#[tokio::test(start_paused = true)]
async fn a_limit_on_one_subscriber_neither_stalls_nor_shrinks_the_batches_of_another() {
    let (app, trace) = traced(with("in-memory://"));
    app.event_bus().publish_all((0..1000).map(|_| Sold)).await.unwrap();
    timeout(FOREVER, drain(&app)).await.unwrap();
    assert_eq!((trace.count("batch of 100"), trace.count("one")), (10, 1000));
}

#[tokio::test(start_paused = true)]
async fn a_backlog_behind_a_limit_blocks_no_other_transport() {
    let (app, trace) = traced(with("in-memory://"));
    app.command_bus().dispatch_all((0..500).map(|_| Single(1000))).await.unwrap();
    app.command_bus().dispatch_with(Numbered(1), Via::new("other")).await.unwrap();
    let worker = app.worker().transports(["async", "other"]).limit(100).time_limit(10 * SECOND);
    worker.signals([]).run().await.unwrap();
    assert_eq!(trace.count("#1"), 1);
}

#[tokio::test]
async fn a_backlog_behind_a_limit_is_left_for_other_workers() {
    let file = QueueFile::new();
    let apps = [(); 2].map(|()| traced(with(&file.dsn(""))));
    apps[0].0.command_bus().dispatch_all((0..200).map(|_| Single(1000))).await.unwrap();
    for (app, trace) in &apps {
        tokio::spawn(app.worker().until_empty().run());
        trace.until(|lines| lines.len() == 1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn messages_do_not_pile_up_behind_a_concurrency_limit_and_then_break_the_rate_limit() {
    let (app, trace) = traced(with("in-memory://?rate_limit=2/1s"));
    app.command_bus().dispatch_all([20].into_iter().chain([0; 60]).map(Single)).await.unwrap();
    drain(&app).await;
    assert!((1..=3).contains(&trace.count("20")), "{:?}", trace.lines());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_concurrency_of_one_keeps_the_order_when_prefetched_messages_are_released() {
    let file = QueueFile::new();
    let (app, trace) = traced(with(&file.dsn("")));
    app.command_bus().dispatch_all((0..1800).map(Numbered)).await.unwrap();
    app.worker().concurrency(1).until_empty().run().await.unwrap();
    assert!(trace.lines().into_iter().eq((0..1800).map(|number| format!("#{number}"))));
}

#[tokio::test]
async fn isolating_a_poison_message_neither_wastes_a_rate_limit_nor_blocks_other_transports() {
    let file = QueueFile::new();
    let (app, trace) = traced(with(&file.dsn("rate_limit=5/1h")));
    app.command_bus().dispatch_all((0..10).map(Numbered)).await.unwrap();
    file.execute("UPDATE cqrs_messages SET crashes = 2 WHERE id IN (1, 5, 6)").await;
    tokio::spawn(app.worker().until_empty().run());
    trace.until(|lines| lines.len() == 5).await;
    app.command_bus().dispatch_with(Numbered(77), Via::new("other")).await.unwrap();
    trace.wait_for("#77").await;
    assert_eq!(trace.lines(), ["#0", "#1", "#2", "#3", "#4", "#77"]);
}
