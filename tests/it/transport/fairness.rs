//! Fairness keys: keys take turns, within the limits that all workers share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cqrs_core::jobs::FairnessKey;
use cqrs_core::testing::TestApp;
use cqrs_core::transport::{Claim, Delivery, Verdict};

use crate::support::*;

/// Fails its first attempt if the trace has the line `flaky`, and waits while it has `hold`.
#[as_message(transport = "async", fairness_key = tenant)]
#[derive(Serialize, Deserialize)]
struct Import {
    tenant: Option<String>,
    n: usize,
}

/// How many messages of each tenant are running, and the most that ever were.
#[derive(Default)]
struct Running(Mutex<HashMap<String, (usize, usize)>>);

#[command_handler]
async fn import(
    cmd: Import,
    context: Context,
    trace: &Trace,
    running: &Running,
) -> Result<(), &'static str> {
    if context.attempt() == 1 && trace.count("flaky") > 0 {
        return Err("flaky");
    }
    let tenant = cmd.tenant.unwrap_or("-".into());
    let change = |by: isize| {
        let mut all = running.0.lock().unwrap();
        let (now, most) = all.entry(tenant.clone()).or_default();
        *now = now.strict_add_signed(by);
        *most = (*most).max(*now);
    };
    change(1);
    trace.note(format!("{tenant}{}", cmd.n));
    trace.until(|lines| lines.contains(&"hold".into()) == lines.contains(&"go".into())).await;
    change(-1);
    Ok(())
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Fan(u32);

#[command_handler]
async fn fan(Fan(left): Fan, context: Context, trace: &Trace) -> anyhow::Result<()> {
    trace.note(context.stamp::<FairnessKey>().map_or("none", FairnessKey::as_str));
    if left > 0 {
        command_bus().dispatch(Fan(left - 1)).await?;
    }
    Ok(())
}

#[as_message(transport = "async", fairness_key = tenant, deduplicate = id, deduplicate_per_fairness_key)]
#[derive(Serialize, Deserialize)]
struct Reindex {
    tenant: Option<u32>,
    id: u32,
}

#[command_handler]
fn reindex(_: Reindex) {}

/// A queue on one back end. Each app on a database is as another process would be.
struct Queue {
    database: Option<Database>,
    trace: Trace,
    running: Arc<Running>,
}

impl Queue {
    async fn new(kind: &str) -> Self {
        let database = if kind == "memory" { None } else { Some(Database::new(kind).await) };
        Self { database, trace: Trace::default(), running: Arc::default() }
    }

    fn app(&self, options: &str) -> App {
        let dsn =
            self.database.as_ref().map_or(format!("in-memory://?{options}"), |it| it.dsn(options));
        let builder = builder!().transport("async", dsn).provide(self.trace.clone());
        builder.provide_arc(self.running.clone()).build().unwrap()
    }

    /// An app that shares the queue with `first`.
    fn second_app(&self, first: &App, options: &str) -> App {
        if self.database.is_some() { self.app(options) } else { first.clone() }
    }
}

fn imports(tenant: &str, count: usize) -> impl Iterator<Item = Import> {
    (0..count).map(move |n| Import { tenant: (tenant != "-").then(|| tenant.to_owned()), n })
}

async fn send(app: &App, tenant: &str, count: usize) {
    app.command_bus().dispatch_all(imports(tenant, count)).await.unwrap();
}

async fn claim(app: &App, messages: usize) -> Vec<Delivery> {
    app.transport("async").unwrap().receive(Claim::new(messages, FOREVER)).await.unwrap()
}

async fn settle(app: &App, deliveries: &[Delivery], verdict: Verdict) {
    let batch: Vec<_> = deliveries.iter().map(|one| (one.lease.clone(), verdict.clone())).collect();
    assert!(!app.transport("async").unwrap().settle(&batch).await.unwrap().contains(&false));
}

fn names(deliveries: &[Delivery]) -> Vec<String> {
    let name = |one: &Delivery| {
        let Import { tenant, n } = serde_json::from_slice(&one.packet.body).unwrap();
        format!("{}{n}", tenant.unwrap_or("-".into()))
    };
    deliveries.iter().map(name).collect()
}

/// Claims and acknowledges messages one by one.
async fn take(app: &App, count: usize) -> Vec<String> {
    let mut taken = Vec::new();
    while taken.len() < count {
        let one = claim(app, 1).await;
        settle(app, &one, Verdict::Done).await;
        taken.extend(names(&one));
    }
    taken
}

fn of(tenant: &str, names: &[String]) -> usize {
    names.iter().filter(|name| name.starts_with(tenant)).count()
}

async fn keys_take_turns_and_a_lone_key_gets_everything(kind: &str) {
    let queue = Queue::new(kind).await;
    let app = queue.app("");
    send(&app, "a", 300).await;
    assert_eq!(take(&app, 3).await, ["a0", "a1", "a2"]);

    send(&app, "b", 3).await;
    for one in imports("c", 3) {
        app.command_bus().dispatch(one).await.unwrap();
    }
    let counts = app.transport("async").unwrap().counts().await.unwrap();
    assert!(counts.ready == 303 && counts.oldest.is_some_and(|age| age < FOREVER), "{counts:?}");
    let next = take(&app, 9).await;
    assert_eq!(
        [of("a", &next) >= 2, of("b", &next) >= 2, of("c", &next) >= 2],
        [true; 3],
        "{next:?}"
    );
    take(&app, 3).await;
    assert_eq!(names(&claim(&app, 200).await), Vec::from_iter((9..209).map(|n| format!("a{n}"))));
}

async fn a_key_gains_nothing_from_having_been_idle_and_loses_nothing_by_its_past(kind: &str) {
    let queue = Queue::new(kind).await;
    let app = queue.app("");
    send(&app, "a", 200).await;
    settle(&app, &claim(&app, 200).await, Verdict::Done).await;

    send(&app, "b", 200).await;
    send(&app, "a", 200).await;
    let next = names(&claim(&app, 20).await);
    assert!((9..=11).contains(&of("a", &next)), "{next:?}");
}

async fn messages_without_a_key_and_those_with_one_do_not_starve_each_other(kind: &str) {
    let queue = Queue::new(kind).await;
    let app = queue.app("");
    send(&app, "-", 50).await;
    send(&app, "a", 100).await;
    assert_eq!(of("a", &take(&app, 10).await), 5);
    let batch = claim(&app, 20).await;
    assert_eq!(of("a", &names(&batch)), 10);
    assert_eq!(claim(&app, 500).await.len(), 120);
}

async fn delayed_and_retried_messages_take_turns_once_they_are_due(kind: &str) {
    let queue = Queue::new(kind).await;
    let app = queue.app("");
    let transport = app.transport("async").unwrap();
    for one in imports("a", 40).chain(imports("b", 2)) {
        app.command_bus().dispatch_with(one, Delay(Duration::from_millis(20))).await.unwrap();
    }
    app.command_bus().dispatch_with(imports("c", 1).next().unwrap(), Delay(FOREVER)).await.unwrap();
    soon(async || transport.counts().await.unwrap().ready == 42).await;
    assert_eq!(transport.counts().await.unwrap().delayed, 1);
    let mut all = claim(&app, 100).await;
    assert_eq!(of("b", &names(&all)[..4]), 2, "{:?}", names(&all));

    all.sort_by_key(|one| names(std::slice::from_ref(one)));
    for one in &all {
        let retry = Verdict::Retry { headers: one.packet.headers.clone(), delay: Duration::ZERO };
        settle(&app, std::slice::from_ref(one), retry).await;
    }
    assert_eq!(of("b", &take(&app, 4).await), 2);
    settle(&app, &claim(&app, 100).await, Verdict::Done).await;
    assert!(!transport.is_empty().await.unwrap(), "the delayed one is left");
}

async fn an_ordering_key_wins_over_the_turns_and_counts_against_the_limits(kind: &str) {
    let queue = Queue::new(kind).await;
    let app = queue.app("concurrency_per_key=1");
    let all = [("a", 0, "x"), ("a", 1, "x"), ("b", 2, "x"), ("a", 3, "y")];
    for (tenant, n, line) in all {
        let import = Import { tenant: Some(tenant.into()), n };
        app.command_bus().dispatch_with(import, OrderingKey::new(line)).await.unwrap();
    }
    let mut first = Vec::new();
    while first.is_empty() {
        first = claim(&app, 10).await;
    }
    assert_eq!(first.len(), 1, "{:?}", names(&first));
    settle(&app, &first, Verdict::Release).await;

    drain(&app).await;
    let mut lines = queue.trace.lines();
    lines.retain(|line| line != "a3");
    assert_eq!(lines, ["a0", "a1", "b2"]);
}

async fn the_concurrency_of_a_key_holds_across_workers(kind: &str) {
    let queue = Queue::new(kind).await;
    let app = queue.app("concurrency_per_key=2");
    let other = queue.second_app(&app, "concurrency_per_key=2");
    queue.trace.note("hold");
    send(&app, "a", 3000).await;
    let workers = [&app, &other].map(|app| {
        let trace = queue.trace.clone();
        let enough =
            async move { trace.until(|lines| of("a", lines) >= 60 && of("b", lines) == 20).await };
        tokio::spawn(app.worker().stop_when(enough).run())
    });
    queue.trace.until(|lines| of("a", lines) == 2).await;

    // The flood is at its limit, and holds up neither another key nor messages without one.
    send(&app, "b", 20).await;
    send(&app, "-", 5).await;
    queue.trace.until(|lines| of("b", lines) == 2 && of("-", lines) == 5).await;
    let counts = app.transport("async").unwrap().counts().await.unwrap();
    assert_eq!((counts.in_flight, counts.ready), (9, 3016));

    queue.trace.note("go");
    for worker in workers {
        worker.await.unwrap().unwrap();
    }
    let running = queue.running.0.lock().unwrap();
    assert_eq!((running["a"].1, running["b"].1), (2, 2));
}

async fn keys_with_limits_take_turns(kind: &str) {
    let queue = Queue::new(kind).await;
    let app = queue.app("concurrency_per_key=1");
    for tenant in ["a", "b", "c"] {
        send(&app, tenant, 20).await;
    }
    let next = take(&app, 12).await;
    assert!(["a", "b", "c"].iter().all(|tenant| of(tenant, &next) >= 3), "{next:?}");
}

async fn a_rate_limited_backlog_is_not_released_in_a_burst_and_is_not_fetched_while_it_waits(
    kind: &str,
) {
    const PERIOD: Duration = Duration::from_millis(400);
    let queue = Queue::new(kind).await;
    let app = queue.app("rate_limit_per_key=3/400ms");
    let other = queue.second_app(&app, "rate_limit_per_key=3/400ms");
    // No worker has run for longer than the period, as after an outage.
    send(&app, "a", 500).await;
    let transport = app.transport("async").unwrap();
    soon(async || transport.counts().await.unwrap().oldest > Some(2 * PERIOD)).await;

    // Each claim that brings a message lies between two times, and no message is fetched only to go back.
    let mut times = Vec::new();
    while times.len() < 9 {
        for app in [&app, &other] {
            let before = Instant::now();
            let batch = claim(app, 100).await;
            times.extend(batch.iter().map(|_| (before, Instant::now())));
            settle(app, &batch, Verdict::Done).await;
        }
        tokio::task::yield_now().await;
    }
    assert!(times.windows(4).all(|four| four[3].1 - four[0].0 >= PERIOD), "{times:?}");

    send(&app, "b", 5).await;
    assert_eq!(of("b", &names(&claim(&app, 100).await)), 3);
}

async fn a_key_that_has_run_dry_still_remembers_its_rate(kind: &str) {
    let queue = Queue::new(kind).await;
    let app = queue.app("rate_limit_per_key=2/1h");
    for expected in [1, 1, 0] {
        send(&app, "a", 1).await;
        let batch = claim(&app, 10).await;
        assert_eq!(batch.len(), expected);
        settle(&app, &batch, Verdict::Done).await;
    }
    assert_eq!(app.transport("async").unwrap().counts().await.unwrap().ready, 1);
}

async fn a_worker_without_limits_takes_what_the_limits_have_held_back(kind: &str) {
    let queue = Queue::new(kind).await;
    let limited = queue.app("concurrency_per_key=1&redeliver_timeout=200ms");
    send(&limited, "a", 30).await;
    // Its worker dies with the one message that the limit allows.
    let claim = Claim::new(9, Duration::from_millis(200));
    assert_eq!(limited.transport("async").unwrap().receive(claim).await.unwrap().len(), 1);
    assert_eq!(drain(&queue.second_app(&limited, "")).await.handled(), 30);
}

async fn a_failed_attempt_frees_its_keys_slot(kind: &str) {
    let queue = Queue::new(kind).await;
    let app = queue.app("concurrency_per_key=1&retry_delay=1ms");
    queue.trace.note("flaky");
    send(&app, "a", 5).await;
    let report = drain(&app).await;
    assert_eq!((report.retried(), report.handled()), (5, 5));
}

macro_rules! on_each_back_end {
    ($($case:ident),* $(,)?) => {$(
        mod $case {
            #[tokio::test]
            async fn in_memory() {
                super::$case("memory").await
            }

            #[tokio::test]
            async fn on_sqlite() {
                super::$case("sqlite").await
            }

            server_tests! {
                #[cfg(feature = "postgres")]
                on_postgres = super::$case("postgres"),
                #[cfg(feature = "mysql")]
                on_mysql = super::$case("mysql"),
            }
        }
    )*};
}

on_each_back_end![
    keys_take_turns_and_a_lone_key_gets_everything,
    a_key_gains_nothing_from_having_been_idle_and_loses_nothing_by_its_past,
    messages_without_a_key_and_those_with_one_do_not_starve_each_other,
    delayed_and_retried_messages_take_turns_once_they_are_due,
    an_ordering_key_wins_over_the_turns_and_counts_against_the_limits,
    the_concurrency_of_a_key_holds_across_workers,
    keys_with_limits_take_turns,
    a_rate_limited_backlog_is_not_released_in_a_burst_and_is_not_fetched_while_it_waits,
    a_key_that_has_run_dry_still_remembers_its_rate,
    a_worker_without_limits_takes_what_the_limits_have_held_back,
    a_failed_attempt_frees_its_keys_slot,
];

#[tokio::test]
async fn follow_up_messages_inherit_the_key_through_queues() {
    let trace = Trace::default();
    let app = TestApp::new(builder!().provide(trace.clone())).unwrap();
    app.command_bus().dispatch_with(Fan(2), FairnessKey::new("acme")).await.unwrap();
    app.drain().await;
    assert_eq!(trace.lines(), ["acme"; 3]);

    // A message's own field counts for more than a stamp, which may have been inherited.
    let import = imports("other", 1).next().unwrap();
    app.command_bus().dispatch_with(import, FairnessKey::new("acme")).await.unwrap();
    assert_eq!(app.sent::<Import>()[0].stamp(), Some(&FairnessKey::new("other")));

    let error = app.command_bus().dispatch_with(Fan(0), FairnessKey::new("x".repeat(2000))).await;
    assert_has(error.unwrap_err(), &["fairness key", "2000 bytes", "1024"]);
}

#[tokio::test]
async fn deduplication_can_be_scoped_by_the_key() {
    let app = TestApp::new(builder!()).unwrap();
    let bus = app.command_bus();
    let mut dropped = Vec::new();
    for (tenant, id) in [(1, 7), (2, 7), (1, 7), (1, 8)] {
        let receipt = bus.dispatch_tracked(Reindex { tenant: Some(tenant), id }, ()).await.unwrap();
        dropped.push(receipt.is_duplicate());
    }
    for tenant in ["a", "b", "a"] {
        let stamps = (FairnessKey::new(tenant), Deduplicate::new("k").per_fairness_key());
        dropped.push(bus.dispatch_tracked(Fan(0), stamps).await.unwrap().is_duplicate());
    }
    assert_eq!(dropped, [false, false, true, false, false, false, true]);
    let error = bus.dispatch(Reindex { tenant: None, id: 7 }).await.unwrap_err();
    assert_has(error, &["has none", "`FairnessKey`"]);
}

#[test]
fn other_back_ends_warn_of_keys_and_refuse_limits() {
    let others = [
        "sqlite://x.db?layout=symfony",
        "redis://localhost?stream=s",
        "beanstalkd://localhost?tube_name=t",
    ];
    for dsn in others.into_iter().filter(|dsn| is_built(dsn)) {
        let builder = |dsn: String| {
            builder!().provide(Running::default()).provide(Trace::default()).transport("async", dsn)
        };
        let app = builder(dsn.to_owned()).build().unwrap();
        assert_has(
            app.registry(),
            &["`Import` has a fairness key", "does not apply on transport `async`"],
        );
        for option in ["concurrency_per_key=2", "rate_limit_per_key=5/s"] {
            assert_has(
                &faults(builder(format!("{dsn}&{option}")))[0],
                &["cannot keep `concurrency_per_key`"],
            );
        }
    }
    let builder = builder!().transport("async", "in-memory://?concurrency_per_key=0");
    assert_has(faults(builder).join("\n"), &["concurrency_per_key", "from 1"]);
}
