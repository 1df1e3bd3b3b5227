//! Retries and backoff: how often a failed message is tried again, and when. The clock is paused, so the
//! waits are exact.

use std::time::Duration;

use anyhow::Context as _;
use cqrs_core::FailedAttempt;
use cqrs_core::events::MessageRetried;
use cqrs_core::middleware::Timeout;

use crate::support::*;

fn with(options: &str) -> AppBuilder {
    builder!().transport("async", format!("in-memory://?retry_jitter=0&{options}"))
}

#[event_subscriber]
fn retried(event: &MessageRetried, trace: &Trace) {
    trace.note(format!("{:?}", event.delay()));
}

#[derive(Debug, thiserror::Error)]
enum Wrapped {
    #[error(transparent)]
    Final(#[from] Unrecoverable),
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
enum Fail {
    Plainly,
    Slowly,
    WithContext,
    Transparently,
    Nested,
    NestedTwice,
    /// Fails with `Recoverable` until this attempt, and asks for this wait in seconds.
    Recoverably(u32, Option<u64>),
}

struct Inner(bool);

#[command_handler]
async fn inner(Inner(again): Inner) -> anyhow::Result<()> {
    if again {
        command_bus().dispatch(Inner(false)).await?;
    }
    Err(Unrecoverable::new("no")).context("inner")
}

#[command_handler]
async fn fail(how: Fail, context: Context) -> Result<(), BoxError> {
    match how {
        Fail::Plainly => Err("no".into()),
        Fail::Slowly => std::future::pending().await,
        Fail::WithContext => {
            Err(Err::<(), _>(Unrecoverable::new("no")).context("outer").unwrap_err().into())
        }
        Fail::Transparently => Err(Wrapped::from(Unrecoverable::new("no")).into()),
        Fail::Nested => Ok(command_bus().dispatch(Inner(false)).await?),
        Fail::NestedTwice => Ok(command_bus().dispatch(Inner(true)).await?),
        Fail::Recoverably(last, _) if context.attempt() == last => Ok(()),
        Fail::Recoverably(_, None) => Err(Recoverable::new("later").into()),
        Fail::Recoverably(_, Some(wait)) => {
            Err(Recoverable::new("later").after(Duration::from_secs(wait)).into())
        }
    }
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Stubborn;

#[command_handler(max_retries = 2, retry_delay = "10s", retry_multiplier = 1.5)]
fn stubborn(_: Stubborn) -> Result<(), String> {
    Err("no".into())
}

/// The waits between the attempts, and whether the message ended in the failure store.
async fn waits<C: Command>(builder: AppBuilder, command: C) -> (String, bool) {
    let (app, trace) = traced(builder);
    app.command_bus().dispatch(command).await.unwrap();
    let failed = drain(&app).await.failed() == 1;
    (trace.lines().join(" "), failed)
}

#[tokio::test(start_paused = true)]
async fn waits_grow_up_to_their_ceiling() {
    let started = tokio::time::Instant::now();
    assert_eq!(waits(with(""), Fail::Plainly).await, ("1s 2s 4s".into(), true));
    assert!(started.elapsed() >= Duration::from_secs(7));
    let options = "max_retries=5&retry_delay=2s&retry_multiplier=3&retry_max_delay=1m";
    assert_eq!(waits(with(options), Fail::Plainly).await.0, "2s 6s 18s 54s 60s");
    assert_eq!(
        waits(with("retry_strategy[max_retries]=1&retry_strategy[delay]=250"), Fail::Plainly)
            .await
            .0,
        "250ms"
    );
}

#[tokio::test(start_paused = true)]
async fn options_in_code_beat_the_dsn_and_a_handlers_beat_both() {
    let builder =
        || with("max_retries=5").transport_options("async", TransportOptions::new().max_retries(1));
    assert_eq!(waits(builder(), Fail::Plainly).await.0, "1s");
    assert_eq!(waits(builder(), Stubborn).await.0, "10s 15s");
}

#[tokio::test(start_paused = true)]
async fn jitter_spreads_the_waits_within_its_share_and_under_the_ceiling() {
    let options = "retry_jitter=0.2&max_retries=50&retry_delay=900ms&retry_max_delay=900ms";
    let all = waits(with(options), Fail::Plainly).await.0;
    let mut millis: Vec<f64> =
        all.split(' ').map(|wait| wait.trim_end_matches("ms").parse().unwrap()).collect();
    assert!(millis.iter().all(|wait| (720.0..=900.0).contains(wait)), "{all}");
    millis.dedup();
    assert!(millis.len() > 40);
}

#[tokio::test(start_paused = true)]
async fn unrecoverable_is_seen_through_every_wrapper() {
    for how in [Fail::WithContext, Fail::Transparently, Fail::Nested, Fail::NestedTwice] {
        assert_eq!(waits(with(""), how).await, (String::new(), true));
    }
}

#[tokio::test(start_paused = true)]
async fn recoverable_goes_past_the_limit() {
    assert_eq!(
        waits(with("max_retries=1"), Fail::Recoverably(4, None)).await,
        ("1s 2s 4s".into(), false)
    );
    assert_eq!(
        waits(with("max_retries=0"), Fail::Recoverably(3, Some(9))).await,
        ("9s 9s".into(), false)
    );
}

#[tokio::test(start_paused = true)]
async fn a_timeout_counts_as_an_attempt() {
    let builder = with("max_retries=1").middleware(Timeout::new(Duration::from_secs(30)));
    assert_eq!(waits(builder, Fail::Slowly).await, ("1s".into(), true));
}

#[tokio::test(start_paused = true)]
async fn a_strategy_decides_but_the_markers_still_hold() {
    let builder = || {
        with("").retry_strategy("async", |failed: &FailedAttempt<'_>| {
            assert_eq!(
                (failed.name(), failed.handler()),
                ("Fail", Some("it::worker::retries::fail"))
            );
            (failed.failures() < 3).then(|| 7 * failed.default_delay().unwrap())
        })
    };
    assert_eq!(waits(builder(), Fail::Plainly).await, ("7s 14s".into(), true));
    assert_eq!(waits(builder(), Fail::Nested).await, (String::new(), true));
    assert_eq!(waits(builder(), Fail::Recoverably(4, None)).await, ("7s 14s 4s".into(), false));
    // For `Stubborn` the strategy's assertion panics, so the handler's own retry options apply.
    assert_eq!(waits(builder(), Stubborn).await.0, "10s 15s");
    assert_has(
        &faults(
            with("").provide(Trace::default()).retry_strategy("asnc", |_: &FailedAttempt<'_>| None),
        )[0],
        &["did you mean `async`?"],
    );
}

#[as_message(transport = "async")]
#[derive(Event, Serialize, Deserialize)]
struct Shipped {
    third_gives_up: bool,
}

#[derive(Event)]
struct Effect(&'static str);

#[event_subscriber]
fn effect(event: &Effect, trace: &Trace) {
    trace.note(event.0);
}

#[event_subscriber]
fn a_first(_: &Shipped, events: Events) {
    events.raise(Effect("first"));
}

#[event_subscriber]
fn b_second(_: &Shipped, events: Events, context: Context) -> Result<(), String> {
    events.raise(Effect("second"));
    if context.attempt() == 1 { Err("once".into()) } else { Ok(()) }
}

#[event_subscriber]
fn c_third(event: &Shipped, events: Events, trace: &Trace) -> Result<(), Unrecoverable> {
    if event.third_gives_up {
        trace.note("third gives up");
        return Err(Unrecoverable::new("never"));
    }
    events.raise(Effect("third"));
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_retry_runs_only_the_subscribers_that_failed() {
    let (app, trace) = traced(with(""));
    app.event_bus().publish(Shipped { third_gives_up: false }).await.unwrap();
    assert_eq!(drain(&app).await.handled(), 1);
    assert_eq!(trace.take(), ["1s", "first", "third", "second"]);

    app.event_bus().publish(Shipped { third_gives_up: true }).await.unwrap();
    assert_eq!(drain(&app).await.failed(), 1);
    assert_eq!(trace.take(), ["third gives up", "1s", "first", "second"]);
}
