//! Random trees of commands, events, failures, `join!` and cancellation, against a model of
//! docs/unit-of-work.md. The variable `SEED` gives other trees.

mod handlers;
mod interpreter;
mod model;
mod record;
mod tree;
mod tx_handlers;

use std::collections::BTreeSet;

use interpreter::{Interpreter, Recorder};
use record::Record;
use sqlx::SqlitePool;
use sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions, SqliteSynchronous};
use tree::Attempt;

use crate::support::*;

const TREES: usize = 800;
const TREES_WITH_DATABASE: usize = 300;

/// Each test must come across all of these. The model tells which ones a tree has reached.
const CASES: &[&str] = &[
    "before-commit subscriber fails",
    "before-save subscriber fails",
    "branches interleave",
    "child uses its parent's Events",
    "deferred command runs",
    "dispatch_all fails half way",
    "error is reported",
    "explicit flush",
    "free bus functions",
    "handler goes on after a bad flush",
    "nested command is dropped",
    "nested command loses its rows",
    "nested command loses its work",
    "nested command panics",
    "nested error is swallowed",
    "one branch fails",
    "panic is reported",
    "query asks a query",
    "query dispatches a command",
    "root dropped after the commit",
    "root dropped before the commit",
    "root publish",
    "root publish dropped",
    "several messages commit",
    "several rows commit",
    "stamp is inherited",
    "stamp is queued",
    "stamp is replaced",
    "subscriber adds to the unit",
    "work arrives beside a lost command",
];

#[tokio::test]
async fn a_bare_app_on_one_thread() {
    compare(App::builder(), None).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_bare_app_on_several_threads() {
    compare(App::builder(), None).await;
}

#[tokio::test]
async fn with_middleware_on_one_thread() {
    compare(App::builder().middleware(PassThrough), None).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn with_middleware_on_several_threads() {
    compare(App::builder().middleware(PassThrough), None).await;
}

#[tokio::test]
async fn with_a_database_on_one_thread() {
    compare_with_database().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn with_a_database_on_several_threads() {
    compare_with_database().await;
}

struct PassThrough;

impl Middleware for PassThrough {
    async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
        next.run(envelope).await
    }
}

async fn compare_with_database() {
    let folder = tempfile::tempdir().unwrap();
    let file = SqliteConnectOptions::new()
        .filename(folder.path().join("app.db"))
        .create_if_missing(true)
        .synchronous(SqliteSynchronous::Off);
    // With these limits, the pool would keep a task running, and `run` waits for all tasks.
    let options = SqlitePoolOptions::new().idle_timeout(None).max_lifetime(None);
    let pool = options.connect_with(file).await.unwrap();
    sqlx::query("CREATE TABLE written (id INTEGER)").execute(&pool).await.unwrap();
    compare(App::builder().database(pool.clone()), Some(&pool)).await;
}

async fn compare(builder: AppBuilder, pool: Option<&SqlitePool>) {
    let recorder = Recorder { record: Default::default(), has_database: pool.is_some() };
    let modules = std::iter::once(handlers::MODULE).chain(pool.map(|_| tx_handlers::MODULE));
    let builder = builder.only_modules(modules).transport("async", "in-memory://");
    let app = builder.provide(recorder.clone()).build().unwrap();

    let mut rng = seeded();
    let seed = rng.get_seed();
    let mut reached = BTreeSet::new();
    for root in tree::generate(&mut rng, if pool.is_some() { TREES_WITH_DATABASE } else { TREES }) {
        let ended = tokio::time::timeout(FOREVER, run(&root, &app, &recorder, pool)).await;
        let observed = std::mem::take(&mut *recorder.record.lock().unwrap());
        let (mut expected, cases) = model::predict(&root, &observed.trace);
        if pool.is_none() {
            expected.rows.clear();
        }
        assert!(
            matches!(ended, Ok(Ok(()))) && observed == expected,
            "with SEED={seed}, the library and the model disagree on\n{root:?}\n\nthe run: {ended:?}\n{}",
            side_by_side(&observed, &expected)
        );
        reached.extend(cases);
    }
    let missed = Vec::from_iter(CASES.iter().filter(|case| !reached.contains(*case)));
    assert!(missed.is_empty(), "with SEED={seed}, no tree has reached {missed:?}");
}

/// Runs a tree and all that follows from it, and adds the messages and the rows to the record.
async fn run(
    root: &Attempt,
    app: &App,
    recorder: &Recorder,
    pool: Option<&SqlitePool>,
) -> anyhow::Result<()> {
    let (root, own_app, own_recorder) = (root.clone(), app.clone(), recorder.clone());
    // The test's own future never runs on a worker thread.
    tokio::spawn(async move { Interpreter::outside(&own_recorder, &own_app).attempt(&root).await })
        .await?;
    // A dropped dispatch goes on in tasks to which nobody has a handle.
    while tokio::runtime::Handle::current().metrics().num_alive_tasks() > 0 {
        tokio::task::yield_now().await;
        std::thread::yield_now();
    }
    app.worker().concurrency(1).until_empty().run().await?;
    if let Some(pool) = pool {
        let rows =
            sqlx::query_scalar("SELECT id FROM written ORDER BY rowid").fetch_all(pool).await?;
        sqlx::query("DELETE FROM written").execute(pool).await?;
        recorder.record.lock().unwrap().rows = rows;
    }
    Ok(())
}

/// Both records in columns, with a `!` on each line where they differ.
fn side_by_side(observed: &Record, expected: &Record) -> String {
    let length = observed.trace.len().max(expected.trace.len());
    let column = |record: &Record| {
        let mut lines = Vec::from_iter(record.trace.iter().map(|line| format!("{line:?}")));
        lines.resize(length, String::new());
        lines.extend([format!("queued {:?}", record.queued), format!("rows {:?}", record.rows)]);
        lines
    };
    let row = |(left, right): (String, String)| {
        format!("{} {left:<60} {right}\n", if left == right { ' ' } else { '!' })
    };
    let rows = String::from_iter(column(observed).into_iter().zip(column(expected)).map(row));
    format!("  {:<60} the model\n{rows}", "the library")
}
