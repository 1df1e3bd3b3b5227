//! Endless chains of messages end in an error, on the 2 MB stack of a test's thread.

use crate::support::*;

fn base() -> AppBuilder {
    builder!().transport("async", "in-memory://")
}

struct Ping;
struct Pong;

#[command_handler]
async fn ping(_: Ping) -> anyhow::Result<()> {
    Ok(command_bus().dispatch(Pong).await?)
}

#[command_handler]
async fn pong(_: Pong) -> anyhow::Result<()> {
    Ok(command_bus().dispatch(Ping).await?)
}

#[derive(Event)]
struct Echo {
    branches: usize,
}

#[event_subscriber]
fn echo(event: &Echo, events: Events) {
    (0..event.branches).for_each(|_| events.raise(Echo { branches: event.branches }));
}

struct Shout;

#[command_handler]
fn shout(_: Shout, events: Events) {
    events.raise(Echo { branches: 1 });
}

#[event_subscriber]
fn report(event: &SubscriberFailed, trace: &Trace) -> Result<(), String> {
    trace.note(event.error());
    Err("a failing report is not reported".into())
}

struct Save;

#[derive(Event)]
struct Saving;

#[command_handler]
fn save(_: Save, events: Events) {
    events.raise(Saving);
}

#[event_subscriber(phase = "before_save")]
async fn save_again(_: &Saving) -> Result<(), DispatchError> {
    command_bus().dispatch(Save).await
}

struct Fork;

#[command_handler]
async fn fork(_: Fork, trace: &Trace) {
    for _ in 0..2 {
        if let Err(error) = command_bus().dispatch(Fork).await {
            trace.note(format!("{:?}", error.kind()));
        }
    }
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Again(u32);

#[command_handler]
async fn again(Again(left): Again) -> anyhow::Result<()> {
    if left > 0 {
        command_bus().dispatch(Again(left - 1)).await?;
    }
    Ok(())
}

struct Plain;

impl Middleware for Plain {
    async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
        next.run(envelope).await
    }
}

#[tokio::test]
async fn nested_commands_end_in_an_error_that_shows_the_cycle() {
    let layered = base()
        .middleware(Plain)
        .middleware(cqrs_core::middleware::Logging::new())
        .middleware(cqrs_core::middleware::Validation::new())
        .middleware(cqrs_core::middleware::Timeout::new(FOREVER));
    for builder in [base(), layered] {
        let bus = traced(builder).0.command_bus();
        assert_has(
            bus.dispatch(Ping).await.unwrap_err(),
            &["longer than 64: Ping -> Pong -> Ping", "`max_chain_length`"],
        );
        assert_has(bus.dispatch(Save).await.unwrap_err(), &["Save -> Saving -> Save"]);
    }
}

#[tokio::test]
async fn a_cycle_after_the_commit_is_reported_once() {
    let (app, trace) = traced(base().max_chain_length(5));
    app.command_bus().dispatch(Shout).await.unwrap();
    assert_eq!(trace.lines().len(), 1);
    assert_has(&trace.lines()[0], &["longer than 5: Echo -> Echo"]);
}

#[tokio::test]
async fn a_cycle_that_branches_ends_too() {
    let (app, trace) = traced(base());
    assert_eq!(
        app.event_bus().publish(Echo { branches: 2 }).await.unwrap_err().kind(),
        Some(ErrorKind::Cycle)
    );
    assert_eq!(trace.take().len(), 1);

    app.command_bus().dispatch(Fork).await.unwrap();
    assert_eq!(trace.count("Some(Cycle)"), 65);
}

#[tokio::test]
async fn a_job_may_queue_itself_for_ever() {
    let (app, _) = traced(base());
    app.command_bus().dispatch(Again(300)).await.unwrap();
    assert_eq!(drain(&app).await.handled(), 301);
}
