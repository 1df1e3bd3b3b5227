//! The contract of the event store, on each database and in memory: appends, conflicts, snapshots and
//! projections.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::SystemTime;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};

use super::*;

/// An aggregate whose state depends on the order of its events.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Log {
    hash: u64,
    count: u64,
    #[serde(skip)]
    replayed: usize,
}

#[as_message(name = "noted")]
#[derive(Debug, Event, Serialize, Deserialize)]
struct Noted(u64);

impl Aggregate for Log {
    const NAME: &'static str = "log";
    const SNAPSHOTS: Snapshots<Self> = Snapshots::every(7);
    type Event = Noted;

    fn apply(&mut self, Noted(number): &Noted) {
        *self = Self {
            hash: self.hash.wrapping_mul(31).wrapping_add(*number),
            count: self.count + 1,
            replayed: self.replayed + 1,
        };
    }
}

type Logs = Repository<Log>;

/// A command whose handler is the closure in it.
struct Run(Box<dyn FnOnce(Logs) -> BoxFuture<'static, anyhow::Result<()>> + Send + Sync>);

#[command_handler]
async fn run_step(Run(step): Run, logs: Logs) -> anyhow::Result<()> {
    step(logs).await
}

fn step<F: Future<Output = anyhow::Result<()>> + Send + 'static>(
    step: impl FnOnce(Logs) -> F + Send + Sync + 'static,
) -> Run {
    Run(Box::new(|logs| step(logs).boxed()))
}

struct Append(&'static str, u64, Vec<u64>);

#[command_handler]
async fn append(Append(id, expected, numbers): Append, logs: Logs) -> Result<u64, SaveError> {
    logs.append(id, expected, numbers.into_iter().map(Noted)).await
}

struct Note(u64);

/// Turns its errors into strings, so a conflict has to be detected without the error's cause.
#[command_handler(retry_on_conflict = 50)]
async fn note(Note(number): &Note, logs: Logs) -> Result<u64, String> {
    let mut log = logs.load_or_default("shared").await.map_err(|error| error.to_string())?;
    tokio::task::yield_now().await;
    log.apply(Noted(*number));
    logs.save(&mut log).await.map_err(|error| error.to_string())?;
    Ok(log.version())
}

const REFUSED: u64 = 666;
const ECHOED: u64 = 777;

#[event_subscriber(phase = ["before_save", "after_commit"])]
async fn hear(
    Noted(number): &Noted,
    context: Context,
    logs: Logs,
    trace: &Trace,
) -> anyhow::Result<()> {
    anyhow::ensure!(*number != REFUSED, "refused");
    if *number == ECHOED {
        let version = logs.load_or_default("a").await?.version();
        trace.note(format!("{} at version {version}", context.phase().unwrap()));
    }
    Ok(())
}

#[event_subscriber(transport = "async")]
fn in_worker(Noted(number): &Noted, trace: &Trace) {
    trace.note(format!("worker {number}"));
}

/// What the projection has seen.
#[derive(Clone, Default)]
struct Seen(Trace, Arc<AtomicUsize>);

#[handlers]
impl Seen {
    /// Fails at the event whose number is in the second field of `Seen`.
    #[projection(name = "seen")]
    fn see(&self, event: &Stored<Noted>) -> anyhow::Result<()> {
        anyhow::ensure!(event.0 as usize != self.1.load(Ordering::Relaxed), "broken");
        self.0.note(event.0);
        Ok(())
    }

    #[projection(name = "seen", reset)]
    fn forget(&self) {
        self.0.take();
    }
}

#[projection(name = "healthy")]
fn healthy(_: &Stored<Noted>) {}

async fn open() -> (TestDb, App, Trace, Seen) {
    let (db, seen) = (TestDb::new().await, Seen::default());
    seen.1.store(usize::MAX, Ordering::Relaxed);
    let (app, trace) = db.app(builder!().provide(seen.clone()).transport("async", "in-memory://"));
    (db, app, trace, seen)
}

async fn numbers(app: &App, id: &str) -> Vec<u64> {
    let (mut stream, mut all) = (app.event_store().read_stream::<Log>(id, 0).unwrap(), Vec::new());
    while let Some(stored) = stream.next().await.unwrap() {
        assert_eq!(stored.version(), all.len() as u64 + 1);
        all.push(stored.0);
    }
    all
}

fn is_conflict(outcome: &Result<u64, DispatchError<SaveError>>) -> bool {
    matches!(outcome, Err(DispatchError::Handler(SaveError::VersionConflict(_))))
}

async fn an_append_needs_the_expected_version() {
    let (_db, app, ..) = open().await;
    let bus = app.command_bus();
    assert!(is_conflict(&bus.dispatch(Append("a", 5, vec![1])).await));
    assert_eq!(bus.dispatch(Append("a", 0, vec![1, 2, 3])).await.unwrap(), 3);
    for expected in [9, 2, 0, u64::MAX] {
        assert!(is_conflict(&bus.dispatch(Append("a", expected, vec![4, 5])).await));
    }
    assert_has(
        bus.dispatch(Append("a", 9, vec![])).await.unwrap_err(),
        &["`log/a` is not at version 9"],
    );

    let racers =
        join_all((1..=20).map(|n| tokio::spawn(bus.dispatch(Append("b", 0, vec![n; n as usize])))))
            .await;
    let (lost, won): (Vec<_>, Vec<_>) =
        racers.into_iter().map(Result::unwrap).partition(is_conflict);
    let [Ok(winner)] = won[..] else { panic!("{won:?} {}", lost.len()) };
    assert_eq!(
        (numbers(&app, "a").await, numbers(&app, "b").await),
        (vec![1, 2, 3], vec![winner; winner as usize])
    );
}

async fn an_id_stays_text_or_is_refused() {
    let (_db, app, ..) = open().await;
    let ids = ["a", "A", "a ", "'; DROP TABLE cqrs_events; -- ?@now\\ž😀"];
    for (number, id) in (0..).zip(ids) {
        app.command_bus().dispatch(Append(id, 0, vec![number])).await.unwrap();
        assert_eq!(numbers(&app, id).await, [number]);
    }
    for id in ["", "a\0", "ž".repeat(128).leak()] {
        assert_has(
            app.command_bus().dispatch(Append(id, 0, vec![1])).await.unwrap_err(),
            &["use 1 to 255 bytes"],
        );
    }
}

async fn an_event_keeps_its_name_time_and_ids_in_one_order() {
    let (_db, app, ..) = open().await;
    let started = SystemTime::now() - Duration::from_secs(1);
    let outer =
        step(|_| async { Ok(command_bus().dispatch(Append("a", 0, vec![1, 2])).await.map(drop)?) });
    let first = app.command_bus().dispatch_tracked(outer, ()).await.unwrap().id();
    let second = app
        .command_bus()
        .dispatch_tracked(Append("b", 0, (1000..2200).collect()), ())
        .await
        .unwrap()
        .id();

    let (mut everything, mut all) = (app.event_store().read_all(1), Vec::new());
    while let Some(stored) = everything.next().await.unwrap() {
        all.push(stored);
    }
    assert!(all.iter().map(|stored| stored.position()).eq(2..=1202));
    let (a, b) = (&all[0], all[1].decode::<Noted>().unwrap().unwrap());
    assert_eq!(
        (a.aggregate_name(), a.stream_id(), a.version(), a.name(), a.schema_version(), a.json()),
        ("log", "a", 2, "noted", 1, &b"2"[..])
    );
    assert!(
        a.correlation_id() == first
            && a.causation_id().is_some_and(|cause| cause != first && cause != a.message_id())
    );
    assert_eq!((b.0, b.correlation_id(), b.causation_id()), (1000, second, Some(second)));
    assert!((started..SystemTime::now() + Duration::from_secs(1)).contains(&a.recorded_at()));
}

async fn saved_events_reach_subscribers_only_if_they_commit() {
    let (_db, app, trace, _) = open().await;
    let partly = step(|logs| async move {
        logs.append("a", 0, [Noted(1)]).await?;
        assert_has(
            logs.append("a", 1, [Noted(2), Noted(REFUSED)]).await.unwrap_err(),
            &["refused"],
        );
        logs.append("a", 0, [Noted(3)]).await.unwrap_err();
        let undone = step(|logs| async move {
            logs.append("a", 1, [Noted(4)]).await.map(|_| anyhow::bail!("no"))?
        });
        command_bus().dispatch(undone).await.unwrap_err();
        Ok(logs.append("a", 1, [Noted(ECHOED)]).await.map(drop)?)
    });
    app.command_bus().dispatch(partly).await.unwrap();
    let failing = step(|logs| async move {
        logs.append("a", 2, [Noted(5)]).await.map(|_| anyhow::bail!("no"))?
    });
    app.command_bus().dispatch(failing).await.unwrap_err();

    app.worker().concurrency(1).until_empty().run().await.unwrap();
    assert_eq!(
        trace.lines(),
        ["before_save at version 1", "after_commit at version 2", "worker 1", "worker 777"]
    );
    assert_eq!(numbers(&app, "a").await, [1, ECHOED]);
}

async fn unsaved_events_fail_their_handler_unless_they_are_discarded() {
    let (_db, app, ..) = open().await;
    let forgets = |on_purpose: bool| {
        app.command_bus().dispatch(step(move |logs| async move {
            assert!(logs.load("a").await?.is_none());
            let mut log = logs.load_or_default("a").await?;
            log.apply(Noted(1));
            assert!(!on_purpose || log.discard().count == 1);
            Ok(())
        }))
    };
    assert_has(forgets(false).await.unwrap_err(), &["dropped `log/a` with unsaved events"]);
    forgets(true).await.unwrap();
}

async fn conflicts_are_retried_whether_the_command_is_nested_or_not() {
    let (_db, app, ..) = open().await;
    let direct =
        join_all((0..20).map(|number| tokio::spawn(app.command_bus().dispatch(Note(number)))))
            .await;
    let mut versions: Vec<_> = direct.into_iter().map(|joined| joined.unwrap().unwrap()).collect();
    versions.sort_unstable();
    assert!(versions.into_iter().eq(1..=20));

    let nested = |number| {
        step(move |_| async move { Ok(command_bus().dispatch(Note(number)).await.map(drop)?) })
    };
    let (one, other) = tokio::join!(
        app.command_bus().dispatch(nested(20)),
        app.command_bus().dispatch(nested(21))
    );
    one.and(other).unwrap();
    let mut all = numbers(&app, "shared").await;
    all.sort_unstable();
    assert_eq!((all, drain(&app).await.handled()), ((0..22).collect(), 22));
}

async fn loading_through_any_snapshot_equals_a_full_replay() {
    let (_db, app, ..) = open().await;
    let mut random = seeded();
    for id in 0..4 {
        // The state at each version.
        let mut model = vec![Log::default()];
        for _ in 0..30 {
            let added: Vec<_> = (0..random.usize(..12)).map(|_| random.u64(1000..)).collect();
            let (before, commits, past) =
                (model.len() - 1, random.u8(..5) > 0, random.usize(..model.len() + 2));
            let (now, then) = (model[before].clone(), model.get(past).cloned());
            for number in added.iter().filter(|_| commits) {
                model.push(model[model.len() - 1].clone());
                model.last_mut().unwrap().apply(&Noted(*number));
            }
            let round = step(move |logs| async move {
                let mut log = logs.load_or_default(id).await?;
                assert_eq!(
                    (log.hash, log.count, log.version()),
                    (now.hash, now.count, before as u64)
                );
                assert!(log.replayed < 7, "no snapshot was used");
                let earlier = logs.load_at(id, past as u64).await?;
                assert_eq!(
                    earlier.map(|log| (log.hash, log.count)),
                    then.map(|log| (log.hash, log.count))
                );
                added.into_iter().for_each(|number| log.apply(Noted(number)));
                logs.save(&mut log).await?;
                anyhow::ensure!(commits);
                Ok(())
            });
            assert_eq!(app.command_bus().dispatch(round).await.is_ok(), commits);
        }
    }
}

async fn a_failing_projection_stops_at_its_event_and_holds_up_no_other() {
    let (_db, app, _, seen) = open().await;
    seen.1.store(3, Ordering::Relaxed);
    app.command_bus().dispatch(Append("a", 0, (1..=5).collect())).await.unwrap();
    let stuck = app.worker().until_empty().run().await.unwrap_err();
    assert_has(
        &stuck,
        &["projection `seen` is stuck", "event 3 of the stream `log/a` (position 3)", "broken"],
    );
    let status = app.event_store().projections().await.unwrap();
    let lines: Vec<_> = status
        .iter()
        .map(|one| {
            (one.name(), one.position(), one.behind(), one.failures() >= 4, one.error().is_some())
        })
        .collect();
    assert_eq!(lines, [("healthy", 5, 0, false, false), ("seen", 2, 3, true, true)]);
    let waited = app.event_store().wait_for("seen", Duration::from_millis(20)).await.unwrap_err();
    assert_has(waited, &["is at position 2 of 5", "broken"]);

    seen.1.store(0, Ordering::Relaxed);
    drain(&app).await;
    assert_eq!(seen.0.lines(), ["1", "2", "3", "4", "5"]);
    assert_eq!(app.event_store().projections().await.unwrap()[1].error(), None);
}

async fn a_caller_waits_for_its_own_write_and_a_rebuild_runs_beside_workers() {
    let (_db, app, _, seen) = open().await;
    for _ in 0..2 {
        tokio::spawn(app.worker().signals([]).run());
    }
    for version in 0..20 {
        app.command_bus().dispatch(Append("a", version, vec![version])).await.unwrap();
        app.event_store().wait_for("seen", FOREVER).await.unwrap();
        assert_eq!(seen.0.lines().len() as u64, version + 1);
    }
    let before = seen.0.lines();
    seen.0.note("junk");
    app.event_store().rebuild("seen").await.unwrap();
    assert_eq!(seen.0.lines(), before);
    assert_has(app.event_store().rebuild("healthy").await.unwrap_err(), &["reset)]"]);
    assert_has(
        app.event_store().wait_for("sen", FOREVER).await.unwrap_err(),
        &["did you mean `seen`"],
    );
}

cases![
    an_append_needs_the_expected_version,
    an_id_stays_text_or_is_refused,
    an_event_keeps_its_name_time_and_ids_in_one_order,
    saved_events_reach_subscribers_only_if_they_commit,
    unsaved_events_fail_their_handler_unless_they_are_discarded,
    conflicts_are_retried_whether_the_command_is_nested_or_not,
    loading_through_any_snapshot_equals_a_full_replay,
    a_failing_projection_stops_at_its_event_and_holds_up_no_other,
    a_caller_waits_for_its_own_write_and_a_rebuild_runs_beside_workers,
];
