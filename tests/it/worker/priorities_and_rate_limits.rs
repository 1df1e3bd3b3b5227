//! Flow control in a worker: priorities among transports, rate limits, prefetching and concurrency limits.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use cqrs_core::events::WorkerRateLimited;
use tokio::time::{Instant, sleep};

use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

struct Clock(Instant);

#[derive(Default)]
struct Gauge {
    now: AtomicUsize,
    most: AtomicUsize,
}

fn with(high: &str, low: &str) -> AppBuilder {
    builder!()
        .transport("high", high)
        .transport("low", low)
        .provide(Clock(Instant::now()))
        .provide(Gauge::default())
}

/// Notes its transport, and the second in which it runs.
#[as_message(transport = "low")]
#[derive(Serialize, Deserialize)]
struct Tick;

#[command_handler]
fn tick(_: Tick, context: Context, clock: &Clock, trace: &Trace) {
    trace.note(format!("{} {}", context.transport().unwrap(), clock.0.elapsed().as_secs()));
}

#[as_message(transport = "low")]
#[derive(Serialize, Deserialize)]
struct Gate(String);

#[command_handler]
async fn gate(_: Gate, trace: &Trace) {
    trace.note("at the gate");
    trace.wait_for("open").await;
}

#[as_message(transport = "low")]
#[derive(Serialize, Deserialize)]
struct Limited;

#[command_handler(concurrency = 2)]
async fn limited_to_two(_: Limited, gauge: &Gauge, trace: &Trace) {
    gauge.most.fetch_max(gauge.now.fetch_add(1, Ordering::Relaxed) + 1, Ordering::Relaxed);
    sleep(SECOND).await;
    gauge.now.fetch_sub(1, Ordering::Relaxed);
    trace.note(format!("capped, at most {}", gauge.most.load(Ordering::Relaxed)));
}

#[event_subscriber]
fn limited(event: &WorkerRateLimited, trace: &Trace) {
    trace.note(format!("limited {}", event.transport()));
}

async fn send(app: &App, transport: &str, count: usize) {
    for _ in 0..count {
        app.command_bus().dispatch_with(Tick, Via::new(transport)).await.unwrap();
    }
}

#[tokio::test]
async fn a_high_priority_message_from_another_program_takes_the_next_free_slot() {
    let file = QueueFile::new();
    let open = || traced(with(&file.dsn("poll_interval=1h"), &file.dsn("")));
    let ((app, trace), (other, _)) = (open(), open());
    app.command_bus().dispatch_all((0..500).map(|_| Tick)).await.unwrap();
    app.command_bus().dispatch(Gate(String::new())).await.unwrap();
    app.command_bus().dispatch_all((0..500).map(|_| Tick)).await.unwrap();
    let worker =
        tokio::spawn(app.worker().transports(["high", "low"]).concurrency(1).until_empty().run());

    trace.wait_for("at the gate").await;
    // The worker polls `high` again only if its last poll is more than 5 ms old.
    sleep(Duration::from_millis(10)).await;
    send(&other, "high", 1).await;
    trace.note("open");
    worker.await.unwrap().unwrap();
    let lines = trace.lines();
    assert!(lines[501] == "open" && lines[502].starts_with("high"), "{:?}", &lines[499..505]);
}

#[tokio::test(start_paused = true)]
async fn a_queue_that_ran_empty_runs_a_new_and_a_delayed_message_on_time() {
    let (app, trace) = traced(with("in-memory://", "in-memory://"));
    let worker = tokio::spawn(app.worker().limit(2).signals([]).run());
    sleep(60 * SECOND).await;
    app.command_bus().dispatch_with(Tick, Delay(2 * SECOND)).await.unwrap();
    send(&app, "low", 1).await;
    worker.await.unwrap().unwrap();
    assert_eq!(trace.lines(), ["low 60", "low 62"]);
}

#[tokio::test]
async fn a_worker_prefetches_a_bounded_part_of_any_backlog() {
    for (size, count, most) in [(0, 5000, 1100), (1 << 20, 60, 20)] {
        let file = QueueFile::new();
        let (app, trace) = traced(with("in-memory://", &file.dsn("")));
        app.command_bus().dispatch_all((0..3000).map(|_| Tick)).await.unwrap();
        app.command_bus().dispatch_all((0..count).map(|_| Gate("x".repeat(size)))).await.unwrap();
        let worker = tokio::spawn(app.worker().concurrency(2).until_empty().run());
        trace.until(|lines| lines.len() == 3002).await;

        let held = || async {
            let count = sqlx::query_scalar(
                "SELECT count(*) FROM cqrs_messages WHERE state = 1 AND id > 3000",
            );
            count.fetch_one(&mut file.connect().await).await.unwrap()
        };
        let mut now: i64 = held().await;
        // Prefetched messages that cannot start are released for other workers.
        while now > 2 {
            assert!(now <= most, "it holds {now}");
            sleep(Duration::from_millis(20)).await;
            now = held().await;
        }
        worker.abort();
    }
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_holds_for_all_workers_together_and_blocks_no_other_transport() {
    let (app, trace) = traced(with("in-memory://?rate_limit=3/10s", "in-memory://"));
    send(&app, "high", 9).await;
    send(&app, "low", 5).await;
    let worker = || app.worker().transports(["high", "low"]).until_empty().run();
    let started = Instant::now();
    let (one, two) = tokio::join!(worker(), worker());
    assert_eq!(one.unwrap().handled() + two.unwrap().handled(), 14);
    assert_eq!(
        ["low 0", "high 0", "high 10", "high 20"].map(|line| trace.count(line)),
        [5, 3, 3, 3]
    );
    assert!(trace.count("limited high") > 0 && started.elapsed() < 22 * SECOND);
}

#[test]
fn a_rate_limit_is_shared_between_processes() {
    let shop = Shop::new().with("CQRS_TRANSPORT", "sqlite://cqrs.db?rate_limit=7/hour");
    shop.ok("send 1 50");
    let workers: Vec<_> = (0..4).map(|_| shop.start("consume -vv")).collect();
    until(|| workers.iter().all(|worker| worker.err().contains("rate limit: async waits")));
    until(|| shop.counts() == [43, 0, 0, 0]);
    assert_eq!(shop.handled().len(), 7);
}

#[tokio::test(start_paused = true)]
async fn a_concurrency_limit_applies_to_its_handler_and_leaves_the_slots_to_others() {
    let (app, trace) = traced(with("in-memory://", "in-memory://"));
    app.command_bus().dispatch_all((0..20).map(|_| Limited)).await.unwrap();
    send(&app, "low", 5).await;
    app.worker().concurrency(4).until_empty().run().await.unwrap();
    assert_eq!((trace.count("capped, at most 2"), trace.count("low 0")), (20, 5));
}

#[tokio::test(start_paused = true)]
async fn messages_that_wait_for_a_concurrency_limit_are_released_when_the_worker_stops() {
    let (app, _) = traced(with("in-memory://", "in-memory://"));
    app.command_bus().dispatch_all((0..20).map(|_| Limited)).await.unwrap();
    let report = app.worker().time_limit(SECOND / 2).signals([]).run().await.unwrap();
    assert_eq!((report.handled(), drain(&app).await.handled()), (2, 18));
}
