//! Domain events: entities that record them, subscribers in several phases, and `EventSource` services.

use std::sync::Mutex;

use cqrs_core::EventSource;

use crate::support::*;

#[as_message]
#[derive(Event, Serialize, Deserialize)]
struct Shipped(u32);

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Invoice(u32);

#[derive(Clone, Debug, Default, PartialEq, RecordsEvents)]
struct Order {
    events: RecordedEvents,
}

impl Order {
    fn ship(&mut self, number: u32) {
        self.events.raise(Shipped(number));
        self.events.dispatch(Invoice(number));
    }
}

#[event_subscriber(phase = ["before_save", "before_commit", "after_commit"])]
fn hear(Shipped(number): &Shipped, context: Context, trace: &Trace) {
    trace.note(format!("{number} {}", context.phase().unwrap()));
}

#[event_subscriber(transport = "async")]
fn in_worker(Shipped(number): &Shipped, trace: &Trace) {
    trace.note(format!("{number} in a worker"));
}

#[command_handler]
fn invoice(Invoice(number): Invoice, context: Context, trace: &Trace) {
    assert_eq!(context.phase(), None);
    trace.note(format!("invoice {number}"));
}

/// Ships an order that outlives the handler. Order 0 fails before its events are collected, and order 1 after.
struct Ship(u32);

#[command_handler]
async fn ship(
    Ship(number): Ship,
    order: &Mutex<Order>,
    events: Events,
    trace: &Trace,
) -> anyhow::Result<()> {
    order.lock().unwrap().ship(number);
    anyhow::ensure!(number != 0);
    events.collect(&mut *order.lock().unwrap());
    events.flush().await?;
    trace.note("saved");
    anyhow::ensure!(number != 1);
    Ok(())
}

enum Drops {
    Carelessly,
    OnPurpose,
    AClone,
    InACancelledCommand,
    AndHangs,
}

#[command_handler]
async fn drops(how: Drops, events: Events) {
    let mut order = Order::default();
    order.ship(9);
    match how {
        Drops::Carelessly => {}
        Drops::OnPurpose => order.events.clear(),
        Drops::AClone => {
            drop(order.clone());
            events.collect(&mut order);
        }
        Drops::InACancelledCommand => {
            order.events.clear();
            assert!(
                futures_util::FutureExt::now_or_never(command_bus().dispatch(Drops::AndHangs))
                    .is_none()
            );
        }
        Drops::AndHangs => std::future::pending().await,
    }
}

#[derive(Default)]
struct Tracker(Mutex<RecordedEvents>);

impl EventSource for Tracker {
    fn drain(&self) -> RecordedEvents {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

/// Tracks an event for its first number, and nests a command for the rest. It fails for 0.
struct Track(Vec<u32>);

#[command_handler]
async fn track(Track(numbers): Track, tracker: &Tracker) -> anyhow::Result<()> {
    tracker.0.lock().unwrap().raise(Shipped(numbers[0]));
    if numbers.len() > 1 {
        let _ = command_bus().dispatch(Track(numbers[1..].to_vec())).await;
    }
    anyhow::ensure!(numbers[0] != 0);
    Ok(())
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct TrackEach(u32);

/// Tracks event 9 for the batch, and one on behalf of each message. That fails for 0.
#[command_handler(max_retries = 0)]
async fn track_each(batch: Batch<TrackEach>, tracker: &Tracker) {
    tracker.0.lock().unwrap().raise(Shipped(9));
    for (at, TrackEach(number)) in batch.iter().enumerate() {
        let tracking = async {
            tracker.0.lock().unwrap().raise(Shipped(*number));
            if *number == 0 { Err("no") } else { Ok(()) }
        };
        batch.on_behalf_of(at, tracking).await;
    }
}

fn base() -> AppBuilder {
    builder!().transport("async", "in-memory://").provide(Mutex::new(Order::default()))
}

#[test]
fn an_entity_is_tested_without_any_bus() {
    let mut order = Order::default();
    order.ship(4);
    assert!(order.events.of_type::<Shipped>().map(|shipped| shipped.0).eq([4]));
    assert_eq!(
        (format!("{:?}", order.events), order == Order::default()),
        (r#"["Shipped", "Invoice"]"#.to_owned(), true)
    );
}

#[tokio::test]
async fn collected_events_pass_each_phase_and_recorded_commands_are_queued() {
    let (app, trace) = traced(base().provide(Tracker::default()));
    app.command_bus().dispatch(Ship(2)).await.unwrap();
    assert_eq!(trace.take(), ["2 before_save", "saved", "2 before_commit", "2 after_commit"]);
    app.worker().concurrency(1).until_empty().run().await.unwrap();
    assert_eq!(trace.take(), ["2 in a worker", "invoice 2"]);
    assert_has(
        app.registry(),
        &["hear (before_save)", "hear (before_commit)", "hear  [after_commit]"],
    );
}

#[tokio::test]
async fn a_failed_command_forgets_its_events_even_if_the_entity_lives_on() {
    let (app, trace) = traced(base().provide(Tracker::default()));
    app.command_bus().dispatch(Ship(1)).await.unwrap_err();
    app.command_bus().dispatch(Ship(0)).await.unwrap_err();
    trace.take();
    app.command_bus().dispatch(Ship(2)).await.unwrap();
    assert_eq!(drain(&app).await.handled(), 2);
    assert!(
        trace.lines().iter().all(|line| line == "saved" || line.contains('2')),
        "{:?}",
        trace.lines()
    );
}

#[tokio::test]
async fn dropping_uncollected_events_fails_the_handler_that_raised_them() {
    let (app, _) = traced(base().provide(Tracker::default()));
    let careless = app.command_bus().dispatch(Drops::Carelessly).await;
    assert_has(
        careless.unwrap_err(),
        &["`Drops` dropped an entity whose `Shipped` was never collected", "events.collect"],
    );
    for how in [Drops::OnPurpose, Drops::AClone, Drops::InACancelledCommand] {
        app.command_bus().dispatch(how).await.unwrap();
    }
    assert_eq!(drain(&app).await.handled(), 2);
}

#[tokio::test]
async fn a_source_is_drained_after_each_handler_and_cleared_when_one_fails() {
    let shared = base().provide(Tracker::default());
    let per_message =
        base().provide_per_message(|| async { Ok::<_, BoxError>(Tracker::default()) });
    for builder in [shared, per_message] {
        let (app, trace) = traced(builder.event_source::<Tracker>());
        app.command_bus().dispatch(Track(vec![0, 7])).await.unwrap_err();
        app.command_bus().dispatch(Track(vec![1, 2, 0])).await.unwrap();
        let mut committed: Vec<_> =
            trace.lines().into_iter().filter(|line| line.ends_with("after_commit")).collect();
        committed.sort();
        assert_eq!(committed, ["1 after_commit", "2 after_commit"]);

        trace.take();
        app.command_bus().dispatch_all([TrackEach(0), TrackEach(3)]).await.unwrap();
        drain(&app).await;
        assert_eq!([0, 3, 9].map(|it| trace.count(&format!("{it} after_commit"))), [0, 1, 1]);
    }
    assert_has(
        faults(base().event_source::<Tracker>()).concat(),
        &["`event_source` needs the service `Tracker`"],
    );
}

#[derive(Stamp)]
struct Courier(&'static str);

#[derive(Event)]
struct Stamped;

struct RaiseStamped;

#[command_handler]
fn raise_stamped(_: RaiseStamped, events: Events) {
    let mut order = Order::default();
    order.events.raise_with(Stamped, Courier("bike"));
    events.collect(&mut order);
}

#[event_subscriber]
fn stamped(_: &Stamped, context: Context, trace: &Trace) {
    trace.note(context.stamp::<Courier>().unwrap().0);
}

#[tokio::test]
async fn a_recorded_event_keeps_its_stamps() {
    let (app, trace) = traced(base().provide(Tracker::default()));
    app.command_bus().dispatch(RaiseStamped).await.unwrap();
    assert_eq!(trace.lines(), ["bike"]);
}
