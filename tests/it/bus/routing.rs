//! Routing messages to transports, and the stamps and ids that travel with them.

use std::time::Duration;

use crate::support::*;

fn base() -> AppBuilder {
    ["async", "high", "low"]
        .into_iter()
        .fold(builder!(), |builder, name| builder.transport(name, "in-memory://"))
}

macro_rules! command {
    ($name:ident, $handler:ident, $($options:tt)*) => {
        #[as_message($($options)*)]
        #[derive(Serialize, Deserialize)]
        pub struct $name;

        #[command_handler]
        fn $handler(_: $name, context: Context, trace: &Trace) {
            trace.note(format!("{} from {}", stringify!($name), context.transport().unwrap_or("caller")));
        }
    };
}

command!(Queued, queued, transport = "async", name = "app.queued");
command!(Both, both, transport = ["high", "low"]);
command!(Free, free,);

mod mail {
    use super::*;
    command!(Letter, letter, group = "post");
}

struct Unnamed;

#[command_handler]
fn unnamed(_: Unnamed) {}

async fn route_of<C: Command>(builder: AppBuilder, command: C) -> String {
    let receipt = traced(builder).0.command_bus().dispatch_tracked(command, ()).await.unwrap();
    receipt.transports().collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn a_routed_command_waits_for_a_worker_in_each_of_its_transports() {
    let (app, trace) = traced(base());
    app.command_bus().dispatch(Both).await.unwrap();
    app.command_bus().dispatch(Free).await.unwrap();
    assert_eq!(trace.take(), ["Free from caller"]);
    drain(&app).await;
    assert_eq!(trace.take(), ["Both from high", "Both from low"]);
}

#[tokio::test]
async fn routes_match_by_name_path_group_and_wildcard() {
    for pattern in ["app.queued", "it::bus::routing::Queued", "app.*", "it::bus::routing::*"] {
        assert_eq!(route_of(base().route(pattern, "high"), Queued).await, "high", "{pattern}");
    }
    for pattern in ["post", "it::bus::routing::mail::*"] {
        assert_eq!(route_of(base().route(pattern, "low"), mail::Letter).await, "low", "{pattern}");
        assert_eq!(route_of(base().route(pattern, "low"), Free).await, "");
    }
}

#[tokio::test]
async fn matching_routes_add_up() {
    let builder = base()
        .route("app.queued", "high")
        .route("app.*", "low")
        .route("it::bus::routing::*", "high");
    assert_eq!(route_of(builder, Queued).await, "high low");
}

#[tokio::test]
async fn the_star_takes_only_routable_messages_without_another_route() {
    let builder = || base().route("*", "low").route("post", "high");
    assert_eq!(route_of(builder(), Free).await, "low");
    assert_eq!(route_of(builder(), Queued).await, "async");
    assert_eq!(route_of(builder(), mail::Letter).await, "high");
    assert_eq!(route_of(builder(), Unnamed).await, "");
}

#[tokio::test]
async fn via_replaces_the_route() {
    let (app, trace) = traced(base().transport("now", "sync://"));
    let bus = app.command_bus();
    bus.dispatch_with(Queued, (Via::new("low"), Via::new("now"))).await.unwrap();
    assert_eq!(trace.take(), ["Queued from caller"]);
    drain(&app).await;
    assert_eq!(trace.take(), ["Queued from low"]);

    assert_has(
        bus.dispatch_with(Queued, Via::new("hihg")).await.unwrap_err(),
        &["did you mean `high`?"],
    );
    assert_has(
        bus.dispatch_with(Unnamed, Via::new("high")).await.unwrap_err(),
        &["`#[as_message]`"],
    );
}

#[tokio::test(start_paused = true)]
async fn a_delay_holds_a_message_back_and_needs_a_transport() {
    let (app, trace) = traced(base());
    let hour = Duration::from_secs(3600);
    app.command_bus().dispatch_with(Queued, Delay(hour)).await.unwrap();
    assert_eq!(
        app.worker().time_limit(hour - Duration::from_secs(1)).run().await.unwrap().handled(),
        0
    );
    app.worker().time_limit(Duration::from_secs(2)).run().await.unwrap();
    assert_eq!(trace.lines(), ["Queued from async"]);

    assert_has(
        app.command_bus().dispatch_with(Free, Delay(hour)).await.unwrap_err(),
        &["no transport to wait in"],
    );
    assert_has(
        app.command_bus().dispatch_with(Queued, Delay(Duration::MAX)).await.unwrap_err(),
        &["100 years"],
    );
}

#[as_message]
#[derive(Event, Serialize, Deserialize)]
struct Paid;

fn hear(name: &str, context: &Context, trace: &Trace) {
    trace.note(format!("{name} from {}", context.transport().unwrap_or("caller")));
}

#[event_subscriber(phase = "before_commit")]
fn early(_: &Paid, context: Context, trace: &Trace) {
    hear("early", &context, trace);
}

#[event_subscriber]
fn plain(_: &Paid, context: Context, trace: &Trace) {
    hear("plain", &context, trace);
}

#[event_subscriber(transport = "low")]
fn pinned(_: &Paid, context: Context, trace: &Trace) {
    hear("pinned", &context, trace);
}

#[event_subscriber(from_transport = "high")]
fn picky(_: &Paid, context: Context, trace: &Trace) {
    hear("picky", &context, trace);
}

struct Pay;

#[command_handler]
fn pay(_: Pay, events: Events) {
    events.raise(Paid);
}

#[tokio::test]
async fn each_subscriber_of_an_event_runs_in_its_own_place() {
    let cases: [(Option<&str>, &[&str]); 5] = [
        (None, &["early from caller", "plain from caller", "pinned from low"]),
        (Some("async"), &["early from caller", "plain from async", "pinned from low"]),
        (
            Some("high"),
            &["early from caller", "picky from high", "plain from high", "pinned from low"],
        ),
        (Some("low"), &["early from caller", "pinned from low", "plain from low"]),
        (Some("now"), &["early from caller", "plain from caller", "pinned from low"]),
    ];
    for (route, expected) in cases {
        let builder = route.iter().fold(base().transport("now", "sync://"), |builder, to| {
            builder.route("it::bus::routing::Paid", to)
        });
        let (app, trace) = traced(builder);
        app.command_bus().dispatch(Pay).await.unwrap();
        app.worker().concurrency(1).until_empty().run().await.unwrap();
        assert_eq!(trace.take(), expected, "raised, with the route {route:?}");
        app.event_bus().publish(Paid).await.unwrap();
        app.worker().concurrency(1).until_empty().run().await.unwrap();
        assert_eq!(trace.take(), expected, "published, with the route {route:?}");
    }
}

#[derive(Stamp, Serialize, Deserialize)]
#[stamp(propagate)]
struct Tenant(String);

#[derive(Stamp, Serialize, Deserialize)]
struct Note(u32);

#[derive(Stamp)]
struct InProcess;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Hop(u32);

#[command_handler]
async fn hop(Hop(left): Hop, context: Context, trace: &Trace) -> anyhow::Result<()> {
    let notes: Vec<_> = context.stamps().all::<Note>().map(|note| note.0).collect();
    trace.note(format!(
        "{} {notes:?} {}",
        context.stamp::<Tenant>().unwrap().0,
        context.stamp::<InProcess>().is_some()
    ));
    trace.note(format!(
        "{} {} {:?}",
        context.message_id(),
        context.correlation_id(),
        context.causation_id()
    ));
    if left > 0 {
        command_bus().dispatch(Hop(left - 1)).await?;
    }
    Ok(())
}

#[tokio::test]
async fn stamps_and_ids_cross_transports() {
    let (app, trace) = traced(base());
    let stamps = (Tenant("acme".into()), Note(1), Note(2), InProcess);
    let first = app.command_bus().dispatch_tracked(Hop(2), stamps).await.unwrap().id();
    drain(&app).await;

    let lines = trace.lines();
    assert_eq!(
        [&lines[0], &lines[2], &lines[4]],
        ["acme [1, 2] false", "acme [] false", "acme [] false"]
    );
    let second = &lines[3][..36];
    assert_eq!(lines[1], format!("{first} {first} None"));
    assert_eq!(lines[3], format!("{second} {first} Some({first})"));
    assert!(lines[5].ends_with(&format!(" {first} Some({second})")));
}

#[tokio::test]
async fn a_message_outside_only_modules_is_sent_or_refused_but_never_dropped() {
    let ship = || contracts::Ship { invoice: 1 };
    assert_eq!(route_of(base().transport("warehouse", "in-memory://"), ship()).await, "warehouse");
    assert_has(
        traced(base()).0.command_bus().dispatch(ship()).await.unwrap_err(),
        &["routed to `warehouse`, which this app lacks"],
    );
}
