//! Stamps that are stored with events, and rewriting a stream to erase personal data.

use cqrs_core::{BusError, RawEvent};

use super::*;

#[derive(Stamp, Serialize, Deserialize)]
#[stamp(propagate, store, name = "StoredTenant")]
struct Tenant(String);

#[derive(Stamp, Serialize, Deserialize)]
#[stamp(propagate, name = "UnstoredToken")]
struct Token;

#[as_message(name = "customer")]
#[derive(Debug, PartialEq, Event, Serialize, Deserialize)]
enum Changed {
    Named(String),
    Visited,
}

#[derive(Default, Serialize, Deserialize)]
struct Customer(String);

impl Aggregate for Customer {
    const NAME: &'static str = "customer";
    const SNAPSHOTS: Snapshots<Self> = Snapshots::every(1);
    type Event = Changed;

    fn apply(&mut self, event: &Changed) {
        if let Changed::Named(name) = event {
            self.0.clone_from(name);
        }
    }
}

/// Saves events, and gives the name. With `true`, it waits between its load and its save.
struct Save(&'static str, Vec<Changed>, bool);

#[command_handler]
async fn save(
    Save(id, events, waits): Save,
    all: Repository<Customer>,
    trace: &Trace,
) -> anyhow::Result<String> {
    let mut customer = all.load_or_default(id).await?;
    if waits {
        trace.note("loaded");
        trace.wait_for("go").await;
    }
    events.into_iter().for_each(|event| customer.apply(event));
    all.save(&mut customer).await?;
    Ok(customer.0.clone())
}

/// Erases `ada`, and fails unless it has `true`.
struct Erase(bool);

#[command_handler]
async fn erase(
    Erase(succeeds): Erase,
    store: EventStore,
    all: Repository<Customer>,
) -> anyhow::Result<()> {
    erase_name(&store, "ada").await?;
    assert_eq!(all.load_or_default("ada").await?.0, "erased");
    anyhow::ensure!(succeeds, "no");
    Ok(())
}

#[projection(name = "tenants")]
fn project(event: &Stored<Changed>, context: Context, trace: &Trace) {
    let [stored, seen] = [event.stamp::<Tenant>(), context.stamp()].map(|it| it.map(|it| &it.0));
    assert!(stored == seen && context.stamp::<Token>().is_none());
    trace.note(format!("{} {seen:?}", event.stream_id()));
}

/// Stops at the name `Slow`, which it has read, until it may go on.
#[projection(name = "names")]
async fn names(event: &Stored<Changed>, trace: &Trace) {
    if **event == named("Slow") {
        trace.note("read");
        trace.wait_for("go").await;
        trace.note("applied");
    }
}

async fn erase_name(store: &EventStore, id: &str) -> Result<u64, BusError> {
    let erased = |event: Stored<Changed>| (*event != Changed::Visited).then(|| named("erased"));
    store.rewrite_stream::<Customer>(id, erased).await
}

fn named(name: &str) -> Changed {
    Changed::Named(name.to_owned())
}

async fn name_of(app: &App, id: &'static str) -> String {
    app.command_bus().dispatch(Save(id, Vec::new(), false)).await.unwrap()
}

/// Each event's JSON, and all else that is stored with it.
async fn all(app: &App) -> (Vec<String>, Vec<String>) {
    let (mut cursor, mut all) = (app.event_store().read_all(0), Vec::<Stored<RawEvent>>::new());
    while let Some(event) = cursor.next().await.unwrap() {
        all.push(event);
    }
    let parts = all.iter().map(|it| {
        let tenant = it.stamp::<Tenant>().map(|it| &it.0);
        let rest = (it.version(), it.position(), it.message_id(), it.recorded_at(), tenant);
        (String::from_utf8_lossy(it.json()).into_owned(), format!("{rest:?}"))
    });
    parts.unzip()
}

async fn with_customers(db: &TestDb) -> (App, Trace) {
    let (app, trace) = db.app(builder!());
    let bus = app.command_bus();
    let ada = Save("ada", vec![named("Ada"), Changed::Visited], false);
    bus.dispatch_with(ada, (Tenant("ž'😀".into()), Token)).await.unwrap();
    bus.dispatch(Save("bob", vec![named("Bob")], false)).await.unwrap();
    (app, trace)
}

async fn projections_see_the_stamps_that_are_stored() {
    let db = TestDb::new().await;
    let (app, trace) = with_customers(&db).await;
    drain(&app).await;
    assert_eq!(trace.take(), [r#"ada Some("ž'😀")"#, r#"ada Some("ž'😀")"#, "bob None"]);
}

async fn a_rewrite_changes_only_the_payloads_of_its_stream_and_drops_its_snapshot() {
    let db = TestDb::new().await;
    let (app, _) = with_customers(&db).await;
    let (store, (_, before)) = (app.event_store(), all(&app).await);
    assert_eq!(erase_name(&store, "ada").await.unwrap(), 1);
    assert_eq!(erase_name(&store, "nobody").await.unwrap(), 0);
    let (payloads, after) = all(&app).await;
    assert_eq!(payloads, [r#"{"Named":"erased"}"#, r#""Visited""#, r#"{"Named":"Bob"}"#]);
    assert_eq!((after, name_of(&app, "ada").await), (before, "erased".to_owned()));
    app.command_bus().dispatch(Save("ada", vec![Changed::Visited], false)).await.unwrap();
    assert_eq!(name_of(&app, "ada").await, "erased");
}

async fn a_rewrite_that_fails_or_is_rolled_back_changes_nothing() {
    let db = TestDb::new().await;
    let (app, _) = with_customers(&db).await;
    let (store, before) = (app.event_store(), all(&app).await);
    for bad in ["{", r#"{"Renamed":1}"#] {
        let json = |event: Stored<RawEvent>| {
            Some(if event.version() == 1 { r#"{"Named":""}"# } else { bad }.to_owned())
        };
        let refused = store.rewrite_stream_json::<Customer>("ada", json).await.unwrap_err();
        assert_has(refused, &["event 2 of the stream `customer/ada`"]);
    }
    assert_eq!(app.command_bus().dispatch(Erase(false)).await.unwrap_err().to_string(), "no");
    assert_eq!((all(&app).await, name_of(&app, "ada").await), (before, "Ada".to_owned()));
    app.command_bus().dispatch(Erase(true)).await.unwrap();
    assert_eq!(name_of(&app, "ada").await, "erased");
}

async fn a_state_that_was_loaded_before_a_rewrite_does_not_become_a_snapshot() {
    let db = TestDb::new().await;
    let (app, trace) = with_customers(&db).await;
    let saving =
        tokio::spawn(app.command_bus().dispatch(Save("ada", vec![Changed::Visited], true)));
    trace.wait_for("loaded").await;
    let store = app.event_store();
    let erasing = tokio::spawn(async move { erase_name(&store, "ada").await.unwrap() });
    // On SQLite, the load has taken the only write lock.
    if KIND != "sqlite" {
        soon(async || erasing.is_finished()).await;
    }
    trace.note("go");
    assert_eq!((saving.await.unwrap().unwrap(), erasing.await.unwrap()), ("Ada".to_owned(), 1));
    assert_eq!(name_of(&app, "ada").await, "erased");
}

async fn a_rewrite_waits_for_a_projection_that_has_read_the_old_payload() {
    let db = TestDb::new().await;
    let (app, trace) = db.app(builder!());
    app.command_bus().dispatch(Save("slow", vec![named("Slow")], false)).await.unwrap();
    tokio::spawn(app.worker().projections(["names"]).signals([]).run());
    trace.wait_for("read").await;
    let store = app.event_store();
    let mut erasing = std::pin::pin!(erase_name(&store, "slow"));
    assert!(tokio::time::timeout(Duration::from_millis(300), &mut erasing).await.is_err());
    trace.note("go");
    assert_eq!((erasing.await.unwrap(), trace.count("applied")), (1, 1));
}

cases![
    a_rewrite_waits_for_a_projection_that_has_read_the_old_payload,
    projections_see_the_stamps_that_are_stored,
    a_rewrite_changes_only_the_payloads_of_its_stream_and_drops_its_snapshot,
    a_rewrite_that_fails_or_is_rolled_back_changes_nothing,
    a_state_that_was_loaded_before_a_rewrite_does_not_become_a_snapshot,
];
