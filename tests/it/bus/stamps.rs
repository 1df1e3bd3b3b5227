//! Stamps that are given at the edges: to a bus, a list, a schedule, and on behalf of a batch's message.

use std::time::Duration;

use cqrs_core::testing::TestApp;

use crate::support::*;

#[derive(Clone, Stamp, Serialize, Deserialize)]
#[stamp(propagate, name = "EdgeTenant")]
struct Tenant(u32);

#[derive(Stamp)]
struct Local;

fn tenants(context: &Context) -> String {
    format!("{:?}", context.stamps().all::<Tenant>().map(|it| it.0).collect::<Vec<_>>())
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Work;

#[command_handler]
fn work(_: Work, context: Context, trace: &Trace) {
    trace.note(tenants(&context));
}

#[derive(Event)]
struct Happened;

#[event_subscriber]
fn hear(_: &Happened, context: Context, trace: &Trace) {
    trace.note(tenants(&context));
}

struct Who;

#[query_handler]
fn who(_: Who, context: Context) -> String {
    format!("{} {}", tenants(&context), context.stamp::<Local>().is_some())
}

#[scheduled(every = "1h")]
fn hourly() -> Option<(Work, Tenant)> {
    Some((Work, Tenant(9)))
}

fn test_app() -> (TestApp, Trace) {
    let trace = Trace::default();
    let builder = builder!().provide(trace.clone()).bus("other", MessageKind::Query);
    (TestApp::new(builder).unwrap(), trace)
}

#[tokio::test]
async fn a_bus_adds_its_stamps_to_all_that_it_sends() {
    let (app, trace) = test_app();
    let commands = app.command_bus().with_stamps(Tenant(1));
    commands.dispatch(Work).await.unwrap();
    commands.dispatch_tracked(Work, ()).await.unwrap();
    commands.dispatch_all([Work, Work]).await.unwrap();
    commands.dispatch_after_current(Work).await.unwrap();
    commands.start(Work).await.unwrap();
    commands.group().add(Work).extend([Work]).then(Work).start().await.unwrap();
    app.get::<Dispatch<Work>>().with_stamps(Tenant(1)).dispatch(Work).await.unwrap();
    let events = app.event_bus().with_stamps(Tenant(1));
    events.publish(Happened).await.unwrap();
    events.publish_tracked(Happened, ()).await.unwrap();
    events.publish_all([Happened]).await.unwrap();
    app.drain().await;
    assert_eq!(trace.take(), ["[1]"; 13]);
}

#[tokio::test]
async fn the_later_of_two_stamps_of_one_type_replaces_the_other() {
    let plain = test_app().0.query_bus();
    let stamped = plain.with_stamps((Tenant(1), Local));
    assert_eq!(stamped.named("other").ask(Who).await.unwrap(), "[1] true");
    assert_eq!(stamped.ask_with(Who, Tenant(2)).await.unwrap(), "[2] true");
    assert_eq!(stamped.with_stamps(Tenant(3)).ask(Who).await.unwrap(), "[3] true");
    assert_eq!(plain.ask(Who).await.unwrap(), "[] false");
    assert_has(stamped.named("missing").ask(Who).await.unwrap_err(), &["no query bus `missing`"]);
}

#[tokio::test]
async fn lists_and_schedules_take_stamps() {
    let (app, trace) = test_app();
    app.event_bus().publish_all_with([Happened, Happened], Tenant(1)).await.unwrap();
    app.command_bus().dispatch_all_with([Work, Work], Tenant(2)).await.unwrap();
    app.drain().await;
    app.advance(Duration::from_secs(3600));
    app.drain().await;
    assert_eq!(trace.take(), ["[1]", "[1]", "[2]", "[2]", "[9]"]);
}
