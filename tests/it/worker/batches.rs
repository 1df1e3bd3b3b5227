//! Batch handlers (`Batch<M>`): when a batch starts, and what fails one message or all of it.

use std::time::Duration;

use cqrs_core::middleware::Timeout;
use tokio::time::{Instant, sleep};

use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

struct Clock(Instant);

fn base() -> AppBuilder {
    builder!()
        .transport("async", "in-memory://?retry_jitter=0&max_retries=1")
        .provide(Clock(Instant::now()))
}

/// Row 13 fails by itself on its first attempt. Rows 66, 77 and 88 make the whole batch fail, panic and hang.
#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Row(u32);

#[derive(Event)]
struct Written(usize);

#[command_handler(batch_size = 10, batch_wait = "5s")]
async fn rows(
    batch: Batch<Row>,
    events: Events,
    clock: &Clock,
    trace: &Trace,
) -> anyhow::Result<()> {
    trace.note(format!(
        "{:?} at {}",
        batch.iter().map(|row| row.0).collect::<Vec<_>>(),
        clock.0.elapsed().as_secs()
    ));
    events.raise(Written(batch.len()));
    for at in 0..batch.len() {
        match batch[at].0 {
            13 if batch.context(at).attempt() == 1 => batch.fail(at, anyhow::anyhow!("unlucky")),
            66 => return Err(Unrecoverable::new("spoilt").into()),
            77 => panic!("spoilt"),
            88 => std::future::pending().await,
            _ => {}
        }
    }
    Ok(())
}

#[event_subscriber]
fn written(event: &Written, trace: &Trace) {
    trace.note(format!("wrote {}", event.0));
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Slow;

#[command_handler]
async fn slow(_: Slow) {
    sleep(60 * SECOND).await;
}

async fn queued(builder: AppBuilder, rows: impl IntoIterator<Item = u32>) -> (App, Trace) {
    let (app, trace) = traced(builder);
    app.command_bus().dispatch_all(rows.into_iter().map(Row)).await.unwrap();
    (app, trace)
}

fn worker(app: &App) -> cqrs_core::Worker {
    app.worker().signals([]).time_limit(100 * SECOND)
}

#[tokio::test(start_paused = true)]
async fn full_batches_start_at_once_and_the_rest_after_its_wait_whatever_the_concurrency() {
    for concurrency in [1, 32] {
        let (app, trace) = queued(base(), 20..43).await;
        assert_eq!(worker(&app).concurrency(concurrency).run().await.unwrap().handled(), 23);
        let full = |first: u32| format!("{:?} at 0", (first..first + 10).collect::<Vec<_>>());
        assert_eq!(
            trace.lines(),
            [&full(20), "wrote 10", &full(30), "wrote 10", "[40, 41, 42] at 5", "wrote 3"]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_starts_on_time_while_other_types_fill_every_slot() {
    let (app, trace) = queued(base(), 1..4).await;
    app.command_bus().dispatch_all((0..10).map(|_| Slow)).await.unwrap();
    worker(&app).concurrency(2).run().await.unwrap();
    assert_eq!(trace.lines()[0], "[1, 2, 3] at 5");
}

#[tokio::test(start_paused = true)]
async fn a_batch_starts_at_once_when_nothing_more_can_come() {
    let stops: [fn(cqrs_core::Worker) -> cqrs_core::Worker; 3] =
        [|w| w.time_limit(SECOND / 2), |w| w.until_empty(), |w| w.limit(3)];
    for stop in stops {
        let (app, trace) = queued(base(), 1..4).await;
        assert_eq!(stop(worker(&app)).run().await.unwrap().handled(), 3);
        assert_eq!(trace.lines()[0], "[1, 2, 3] at 0");
    }
}

#[tokio::test(start_paused = true)]
async fn a_single_message_can_fail() {
    let (app, trace) = queued(base(), 12..15).await;
    let report = drain(&app).await;
    assert_eq!((report.handled(), report.retried()), (3, 1));
    assert_eq!(trace.lines(), ["[12, 13, 14] at 0", "wrote 3", "[13] at 1", "wrote 1"]);
}

#[tokio::test(start_paused = true)]
async fn an_error_a_panic_or_a_timeout_fails_the_whole_batch_and_rolls_it_back() {
    for (spoiler, retried) in [(66, 0), (77, 2), (88, 2)] {
        let (app, trace) = queued(base().middleware(Timeout::new(30 * SECOND)), [1, spoiler]).await;
        let report = drain(&app).await;
        assert_eq!(
            (report.retried(), report.failed(), trace.count("wrote 2")),
            (retried, 2, 0),
            "{spoiler}"
        );
    }
}

#[tokio::test]
async fn a_message_that_is_delivered_twice_is_not_twice_in_one_batch() {
    let file = QueueFile::new();
    let (app, trace) =
        queued(builder!().transport("async", file.dsn("")).provide(Clock(Instant::now())), [1, 2])
            .await;
    file.execute("INSERT INTO cqrs_messages (queue, due_at, headers, body) SELECT queue, due_at, headers, body FROM cqrs_messages").await;
    drain(&app).await;
    assert_eq!(trace.lines().iter().filter(|line| line.starts_with("[1, 2] at")).count(), 2);
}

#[tokio::test(start_paused = true)]
async fn dispatched_directly_it_gets_a_batch_of_one() {
    let (app, trace) = traced(base().transport("now", "sync://"));
    app.command_bus().dispatch_with(Row(1), Via::new("now")).await.unwrap();
    let error = app.command_bus().dispatch_with(Row(13), Via::new("now")).await.unwrap_err();
    assert_eq!(error.as_handler().unwrap().to_string(), "unlucky");
    assert_eq!(trace.lines(), ["[1] at 0", "wrote 1", "[13] at 0"]);
}

#[as_message(transport = "async")]
#[derive(Event, Serialize, Deserialize)]
struct Clicked;

#[event_subscriber(batch_size = 3, blocking)]
fn count_clicks(batch: &Batch<Clicked>, trace: &Trace) {
    trace.note(format!("{} clicks", batch.into_iter().count()));
}

#[event_subscriber]
fn each_click(_: &Clicked, trace: &Trace) {
    trace.note("click");
}

#[tokio::test]
async fn a_subscriber_can_take_batches_beside_one_that_does_not() {
    let (app, trace) = traced(base());
    app.event_bus().publish_all((0..6).map(|_| Clicked)).await.unwrap();
    app.worker().until_empty().run().await.unwrap();
    assert_eq!((trace.count("3 clicks"), trace.count("click")), (2, 6));
}
