//! Jobs in a `TestApp`, with its clock.

use std::time::Duration;

use cqrs_core::jobs::*;
use cqrs_core::testing::TestApp;

use crate::support::*;

const MINUTE: Duration = Duration::from_secs(60);

fn test_app(options: &str) -> (TestApp, Trace) {
    let trace = Trace::default();
    let builder =
        builder!().provide(trace.clone()).transport("async", format!("in-memory://?{options}"));
    (TestApp::new(builder).unwrap(), trace)
}

/// Defers itself so many times, by a minute each.
#[as_message(transport = "async", result)]
#[derive(Serialize, Deserialize)]
struct Poll(usize);

#[command_handler(max_retries = 0)]
fn poll(Poll(times): Poll, context: Context, trace: &Trace) -> anyhow::Result<u32> {
    trace.note("poll");
    if trace.count("poll") <= times {
        return Err(anyhow::Error::from(Defer::after(MINUTE)).context("it is not ready"));
    }
    Ok(context.attempt())
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Note(String);

fn note(text: &str) -> Note {
    Note(text.to_owned())
}

#[command_handler]
fn noted(Note(text): Note, context: Context, trace: &Trace) -> Result<(), &'static str> {
    trace.note(&text);
    if text == "flaky" && context.attempt() == 1 { Err("flaky") } else { Ok(()) }
}

#[tokio::test]
async fn defer_counts_no_attempt_and_logs_no_warning() {
    let (logs, (app, trace)) = (Logs::capture(), test_app(""));
    let job = app.command_bus().start(Poll(5)).await.unwrap();
    assert_eq!((app.drain_due().await, trace.count("poll")), (0, 1));
    app.advance(MINUTE / 2);
    assert_eq!((app.drain_due().await, trace.count("poll")), (0, 1));
    app.advance(MINUTE / 2);
    assert_eq!((app.drain_due().await, trace.count("poll")), (0, 2));
    assert_eq!(job.status().await.unwrap().state(), JobState::Waiting);

    assert_eq!((job.result().await.unwrap(), trace.count("poll")), (1, 6));
    assert!(logs.lines().iter().all(|line| !line.contains("WARN")), "{:?}", logs.lines());
}

#[tokio::test]
async fn dispatch_drains_and_gives_up_after_its_time_while_the_job_goes_on() {
    let (app, trace) = test_app("");
    assert_eq!(app.command_bus().dispatch(Poll(0)).await.unwrap(), 1);
    trace.take();
    assert_has(
        app.command_bus().dispatch(Poll(1)).await.unwrap_err(),
        &["no result within 30s", "goes on"],
    );
    assert_eq!((app.drain().await, trace.take().len()), (1, 2));
    assert_eq!(app.command_bus().dispatch_with(Poll(1), Expires(2 * MINUTE)).await.unwrap(), 1);

    app.pause("async").await.unwrap();
    let job = app.command_bus().start(Poll(0)).await.unwrap();
    assert_has(job.result().await.unwrap_err(), &["would never end", "paused"]);
}

#[tokio::test]
async fn advance_moves_delays_retries_deadlines_and_records() {
    let (app, trace) = test_app("");
    let bus = app.command_bus();
    bus.dispatch_with(note("later"), Delay(10 * MINUTE)).await.unwrap();
    bus.dispatch_with(note("too late"), (Delay(10 * MINUTE), Expires(5 * MINUTE))).await.unwrap();
    let job = bus.start_with(note("flaky"), Expires(MINUTE)).await.unwrap();
    assert_eq!((app.drain_due().await, trace.take()), (0, vec!["flaky".into()]));
    app.advance(9 * MINUTE);
    assert_eq!((app.drain_due().await, trace.take()), (1, vec!["flaky".into()]));
    app.advance(MINUTE);
    assert_eq!((app.drain_due().await, trace.take()), (1, vec!["later".into()]));

    app.advance(6 * 24 * 60 * MINUTE);
    assert_eq!(job.status().await.unwrap().state(), JobState::Succeeded);
    app.advance(24 * 60 * MINUTE);
    assert_eq!(job.status().await.unwrap_err().kind(), ErrorKind::UnknownJob);
}

#[tokio::test]
async fn replace_debounces_up_to_its_longest_wait() {
    let (app, trace) = test_app("");
    for minute in 0..12 {
        let stamps = (Replace::new("doc").max_wait(5 * MINUTE), Delay(2 * MINUTE));
        app.command_bus().dispatch_with(note(&minute.to_string()), stamps).await.unwrap();
        app.advance(MINUTE);
        app.drain_due().await;
    }
    assert_eq!(trace.take(), ["4", "9"]);
    app.command_bus().cancel_by_key("doc").await.unwrap();
    assert_eq!(app.drain().await, 0);
}

#[tokio::test]
async fn a_group_ends_and_can_be_cancelled() {
    let (app, trace) = test_app("");
    let bus = app.get::<Dispatch<Note>>();
    let kept =
        bus.group().add(note("a")).add(note("flaky")).then(note("done")).start().await.unwrap();
    let cancelled = bus.group().add(note("never")).then(note("gave up")).start().await.unwrap();
    assert!(cancelled.cancel().await.unwrap());
    app.drain().await;
    assert_eq!(trace.take(), ["a", "flaky", "gave up", "flaky", "done"]);
    let sent = app.sent::<Note>();
    assert_eq!(sent.last().unwrap().stamp::<GroupOutcome>(), Some(&*kept.status().await.unwrap()));
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Hang;

#[command_handler(timeout = "10m", max_retries = 1)]
async fn hang(_: Hang, trace: &Trace) {
    trace.note("hang");
    std::future::pending().await
}

struct Slow;

#[query_handler(timeout = "1s")]
async fn slow(_: Slow) -> u32 {
    std::future::pending().await
}

#[tokio::test(start_paused = true)]
async fn a_timeout_fails_the_attempt() {
    let (app, trace) = test_app("");
    let job = app.command_bus().start(Hang).await.unwrap();
    assert_has(job.result().await.unwrap_err(), &["hang` took longer than 600s", "`timeout`"]);
    assert_eq!(trace.count("hang"), 2);
    assert_eq!(app.query_bus().ask(Slow).await.unwrap_err().kind(), Some(ErrorKind::TimedOut));
}

#[as_message(transport = "async", result)]
#[derive(Serialize, Deserialize)]
struct Report(usize);

#[command_handler]
async fn report(Report(size): Report, context: Context) -> Option<String> {
    context.progress("x".repeat(size)).await;
    context.try_progress("x".repeat(size)).await.err().map(|error| format!("{error:#}"))
}

#[tokio::test]
async fn a_progress_that_is_too_large_is_refused_with_its_size_and_the_job_goes_on() {
    let (app, _) = test_app("");
    assert_eq!(app.command_bus().dispatch(Report(65_534)).await.unwrap(), None);
    let job = app.command_bus().start(Report(65_535)).await.unwrap();
    assert_has(job.result().await.unwrap().unwrap(), &["65537 bytes", "the limit is 65536"]);
    assert_eq!(job.status().await.unwrap().progress::<String>(), None);
}

#[as_message(transport = "async")]
#[derive(Event, Serialize, Deserialize)]
struct Shipped;

#[event_subscriber(max_retries = 0)]
fn mail(_: &Shipped) -> Result<(), &'static str> {
    Err("no such address")
}

#[event_subscriber]
fn track(_: &Shipped, trace: &Trace) -> Result<(), Defer> {
    trace.note("track");
    if trace.count("track") < 3 { Err(Defer::after(MINUTE)) } else { Ok(()) }
}

#[failure_handler]
fn apologise(failed: Failed<Shipped>, trace: &Trace) {
    let errors: Vec<_> =
        failed.errors().map(|it| (it.attempt(), it.handler(), it.to_string())).collect();
    trace.note(format!("{errors:?}"));
}

#[tokio::test]
async fn an_events_failure_handler_runs_once_its_other_subscribers_are_done() {
    let (app, trace) = test_app("");
    app.event_bus().publish(Shipped).await.unwrap();
    app.drain().await;
    let lines = trace.take();
    assert_eq!(
        (lines.len(), &lines[..3], app.failed().await.len()),
        (4, &["track"; 3].map(String::from)[..], 1)
    );
    assert_has(&lines[3], &["(1, Some(", "mail", "no such address"]);
}

#[test]
fn the_listing_shows_results_timeouts_and_failure_handlers() {
    let (app, _) = test_app("");
    assert_has(
        app.registry(),
        &["[result]", "timeout", "10m", "when it has failed for good", "apologise"],
    );
}
