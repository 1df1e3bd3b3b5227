//! Ordering keys (message groups): messages with the same key are handled one at a time, in order.

use std::time::{Duration, SystemTime};

use cqrs_core::testing::TestApp;

use crate::support::*;

mod handlers {
    use super::*;

    /// Fails for as long as the trace has the line `stuck` and its text.
    #[as_message(transport = "async", ordering_key = account)]
    #[derive(Serialize, Deserialize)]
    pub struct Post {
        pub account: Option<String>,
        pub text: String,
    }

    #[command_handler]
    fn post(post: Post, trace: &Trace) -> Result<(), &'static str> {
        if trace.count(&format!("stuck {}", post.text)) > 0 {
            return Err("stuck");
        }
        trace.note(post.text);
        Ok(())
    }

    #[as_message(transport = "async")]
    #[derive(Serialize, Deserialize)]
    pub struct Plain(pub String);

    #[command_handler]
    fn plain(Plain(text): Plain, trace: &Trace) {
        trace.note(text);
    }

    #[as_message(transport = "async")]
    #[derive(Event, Serialize, Deserialize)]
    struct Opened;

    #[event_subscriber]
    fn opened(_: &Opened, trace: &Trace) {
        trace.note("event");
    }

    pub struct Open;

    #[command_handler]
    async fn open(_: Open, events: Events) -> anyhow::Result<()> {
        events.raise_with(Opened, OrderingKey::new("a"));
        Ok(command_bus().dispatch(super::post("a", "command")).await?)
    }

    pub struct Local;

    #[command_handler]
    fn local(_: Local) {}
}

use handlers::{Local, Open, Plain, Post};

fn app(dsn: &str) -> AppBuilder {
    App::builder().only_modules([concat!(module_path!(), "::handlers")]).transport("async", dsn)
}

fn post(account: &str, text: impl ToString) -> Post {
    Post { account: Some(account.into()), text: text.to_string() }
}

/// Makes a test for each database from an `async fn(dsn: &str)`.
macro_rules! on_each_database {
    ($($case:ident),*) => {$(
        mod $case {
            async fn on(kind: &str) {
                super::$case(&crate::support::Database::new(kind).await.dsn("")).await
            }

            #[tokio::test]
            async fn sqlite() {
                on("sqlite").await
            }

            #[cfg(feature = "postgres")]
            #[tokio::test]
            #[ignore = "needs a server; use tests/run"]
            async fn postgres() {
                on("postgres").await
            }

            #[cfg(feature = "mysql")]
            #[tokio::test]
            #[ignore = "needs a server; use tests/run"]
            async fn mysql() {
                on("mysql").await
            }
        }
    )*};
}

on_each_database!(
    kills_and_failures_leave_each_key_in_order,
    a_kill_in_the_last_attempt_lets_the_key_go_on,
    a_stuck_key_holds_up_no_other
);

async fn kills_and_failures_leave_each_key_in_order(dsn: &str) {
    let mut random = seeded();
    let dsn = format!("{dsn}redeliver_timeout=2s&retry_delay=1ms&max_retries=1000");
    let shop = Shop::new().with("STEPS", "1").with("CQRS_TRANSPORT", &dsn);
    let start = || shop.start("consume --quiet --concurrency 8");
    let mut workers: Vec<_> = (0..4).map(|_| start()).collect();
    let mut kills = 0;
    for part in 0..4 {
        let steps: String = (2500 * part..2500 * (part + 1))
            .map(|n| format!("[{},{}]\n", n % 100, n / 100))
            .collect();
        assert_eq!(shop.run_with_input("dispatch Step --file -", steps).code, Some(0));
        while let next = shop.handled().len() + random.usize(1..1000)
            && next < 2500 * (part + 1) - 500
        {
            until(|| shop.handled().len() >= next);
            workers[random.usize(..4)] = start();
            kills += 1;
            test_timeout::restart();
        }
    }
    shop.ok("consume --until-empty");

    let mut seen = vec![Vec::new(); 100];
    for line in shop.handled() {
        let (key, place) = line.split_once(' ').unwrap();
        seen[key.parse::<usize>().unwrap()].push(place.parse::<u32>().unwrap());
    }
    for (key, mut places) in seen.into_iter().enumerate() {
        // A message whose worker was killed runs again, and still before the next.
        places.dedup();
        assert_eq!(places, (0..100).collect::<Vec<_>>(), "key {key}");
    }
    assert!(kills >= 4 && shop.counts() == [0; 4], "{kills} kills");
}

async fn a_kill_in_the_last_attempt_lets_the_key_go_on(dsn: &str) {
    let dsn = format!("{dsn}redeliver_timeout=1s&max_retries=1&retry_delay=0");
    let shop = Shop::new().with("STEPS", "1").with("CQRS_TRANSPORT", &dsn);
    for fields in [r#""id":"1","awaits":"go","fails":"no""#, r#""id":"2""#, r#""id":"3""#] {
        shop.ok(&format!("dispatch InLine {{{fields}}}"));
    }
    shop.touch("go");
    shop.ok("consume --limit 1");
    std::fs::remove_file(shop.file.0.path().join("go")).unwrap();
    let doomed = shop.start("consume");
    until(|| shop.count("start 1 from async attempt 2") == 1);
    drop(doomed);
    shop.touch("go");
    shop.ok("consume --until-empty");

    let ids: String = shop.handled().iter().map(|line| line.split(' ').nth(1).unwrap()).collect();
    assert_eq!((&*ids, shop.counts()), ("1112233", [0, 0, 0, 1]));
}

async fn a_stuck_key_holds_up_no_other(dsn: &str) {
    let (app, trace) = traced(app(&format!("{dsn}retry_delay=1h")));
    trace.note("stuck 0");
    let bus = app.command_bus();
    bus.dispatch_all((0..3000).map(|n| post("stuck", n))).await.unwrap();
    bus.dispatch_all([
        post("free", "a"),
        post("free", "b"),
        Post { account: None, text: "c".into() },
    ])
    .await
    .unwrap();
    let report = app.worker().limit(4).signals([]).run().await.unwrap();
    assert_eq!((report.handled(), report.retried()), (3, 1));
    let queue = app.transport("async").unwrap();
    let counts = queue.counts().await.unwrap();
    assert_eq!((counts.ready, counts.delayed, queue.is_empty().await.unwrap()), (2999, 1, false));
}

#[tokio::test(start_paused = true)]
async fn a_stuck_key_holds_up_no_other_in_memory() {
    a_stuck_key_holds_up_no_other("in-memory://?").await;
}

#[cfg(feature = "postgres")]
#[tokio::test]
#[ignore = "needs a server; use tests/run"]
async fn a_message_that_commits_after_its_group_has_run_empty_is_not_stranded() {
    let database = Database::new("postgres").await;
    let pool = sqlx::PgPool::connect(&database.dsn("")).await.unwrap();
    let (app, trace) = traced(app("doctrine://default").database(pool.clone()));
    app.command_bus().dispatch(post("a", "first")).await.unwrap();
    let mut open = pool.begin().await.unwrap();
    app.command_bus().dispatch_in(&mut open, post("a", "late"), ()).await.unwrap();
    app.command_bus().dispatch(post("a", "second")).await.unwrap();
    drain(&app).await;
    open.commit().await.unwrap();
    drain(&app).await;
    assert_eq!(trace.lines(), ["first", "second", "late"]);
}

#[tokio::test]
async fn a_key_spans_types_and_a_delay_holds_up_those_behind_it() {
    let trace = Trace::default();
    let app = TestApp::new(app("in-memory://").provide(trace.clone())).unwrap();
    let bus = app.command_bus();
    bus.dispatch_with(post("7", "delayed"), Delay(FOREVER)).await.unwrap();
    bus.dispatch_with(Plain("behind".into()), OrderingKey::new(7)).await.unwrap();
    bus.dispatch_with(post("7", "moved"), OrderingKey::new(8)).await.unwrap();
    app.drain().await;
    assert_eq!(trace.lines(), ["moved", "delayed", "behind"]);
    assert_eq!(app.sent::<Post>()[1].ordering_key(), Some("8"));
}

#[tokio::test]
async fn a_command_does_not_overtake_an_event_of_its_unit() {
    let (app, trace) = traced(app("in-memory://"));
    app.command_bus().dispatch(Open).await.unwrap();
    drain(&app).await;
    assert_eq!(trace.lines(), ["event", "command"]);
}

#[cfg(feature = "postgres")]
#[tokio::test]
#[ignore = "needs a server; use tests/run"]
async fn a_frozen_workers_lock_on_a_message_group_blocks_no_other_group() {
    let database = Database::new("postgres").await;
    let (app, trace) = traced(app(&database.dsn("")));
    app.command_bus()
        .dispatch_all([post("a", "locked"), post("a", "behind"), post("b", "free")])
        .await
        .unwrap();
    let pool = sqlx::PgPool::connect(&database.dsn("")).await.unwrap();
    let mut frozen = pool.begin().await.unwrap();
    sqlx::raw_sql("SELECT id FROM cqrs_messages ORDER BY id LIMIT 1 FOR UPDATE")
        .execute(&mut *frozen)
        .await
        .unwrap();
    app.worker().limit(1).signals([]).run().await.unwrap();
    frozen.rollback().await.unwrap();
    drain(&app).await;
    assert_eq!(trace.lines(), ["free", "locked", "behind"]);
}

#[tokio::test]
async fn a_message_does_not_overtake_one_in_the_outbox() {
    let (database, file) = (Database::new("sqlite").await, QueueFile::new());
    let pool = sqlx::SqlitePool::connect(&database.dsn("")).await.unwrap();
    let (app, trace) = traced(app(&file.dsn("")).database(pool.clone()));
    let mut own = pool.begin().await.unwrap();
    app.command_bus().dispatch_in(&mut own, post("a", "first"), ()).await.unwrap();
    own.commit().await.unwrap();
    app.command_bus().dispatch(post("a", "second")).await.unwrap();
    drain(&app).await;
    assert_eq!(trace.lines(), ["first", "second"]);
}

#[test]
fn a_replay_from_a_failure_transport_waits_for_its_turn() {
    let shop = Shop::new().with("STEPS", "1").with("CQRS_TRANSPORT", "sqlite://cqrs.db");
    let shop = shop
        .with("CQRS_TRANSPORT_ASYNC", "sqlite://cqrs.db?max_retries=0&failure_transport=failed");
    for id in ["a", "b"] {
        shop.ok(&format!(r#"dispatch InLine {{"id":"{id}","fails":"no"}}"#));
    }
    shop.ok("consume --until-empty");
    shop.touch("fixed");
    shop.ok(r#"dispatch InLine {"id":"c"}"#);
    assert_has(shop.ok("failed retry --force"), &["2 queued again"]);
    shop.ok("consume --until-empty");
    let ids: String = shop.handled().iter().map(|line| line.split(' ').nth(1).unwrap()).collect();
    assert_eq!(ids, "abccaabb");
}

#[cfg(any(feature = "amqp", feature = "beanstalkd", feature = "redis", feature = "sqs"))]
#[tokio::test]
async fn a_dsn_whose_back_end_cannot_keep_the_order_is_refused_with_the_reason() {
    for (dsn, why) in [
        ("redis://127.0.0.1:1", "cannot hold one key's messages back"),
        ("amqp://127.0.0.1:1", "cannot hold one key's messages back"),
        ("beanstalkd://127.0.0.1:1", "cannot hold one key's messages back"),
        ("sqs://127.0.0.1:1/plain?access_key=k&secret_key=s", "ends in `.fifo`"),
        ("sqlite://never.db?layout=symfony", "without `layout=symfony`"),
        ("sync://", "use `in-memory://`"),
    ] {
        if !is_built(dsn) {
            continue;
        }
        assert_has(
            faults(app(dsn).provide(Trace::default())).concat(),
            &["`Post` has an ordering key", why],
        );
        let (app, _) = traced(app("in-memory://").transport("other", dsn));
        let stamps = (Via::new("other"), OrderingKey::new(1));
        let error = app.command_bus().dispatch_with(Plain("x".into()), stamps).await.unwrap_err();
        assert_has(error, &["transport `other` cannot keep to", why]);
    }
    let bus = traced(app("in-memory://")).0.command_bus();
    assert_has(
        bus.dispatch_with(Local, OrderingKey::new(1)).await.unwrap_err(),
        &["an ordering key and no transport"],
    );
    assert_has(
        bus.dispatch(post(&"k".repeat(1025), "")).await.unwrap_err(),
        &["the limit is 1024"],
    );
}

#[tokio::test(start_paused = true)]
async fn a_message_waits_for_its_time() {
    let (now, hour) =
        (SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 30), Duration::from_secs(3600));
    let (app, trace) = traced(app("in-memory://?poll_interval=1s").clock(move || now));
    let send = async |text: &str, time, delay| {
        app.command_bus().dispatch_with(Plain(text.into()), (DelayUntil(time), Delay(delay))).await
    };
    let started = tokio::time::Instant::now();
    send("two", now + hour, 2 * hour).await.unwrap();
    send("one", now + hour, hour / 2).await.unwrap();
    send("past", now - hour, Duration::ZERO).await.unwrap();
    for hours in 0..3 {
        app.worker().limit(1).signals([]).run().await.unwrap();
        assert!((hours * hour..hours * hour + FOREVER).contains(&started.elapsed()));
    }
    assert_eq!(trace.lines(), ["past", "one", "two"]);
    assert_has(
        send("", now + 1_000_000 * hour, hour).await.unwrap_err(),
        &["`DelayUntil` in more than 100 years"],
    );
    assert_has(
        app.command_bus().dispatch_with(Local, DelayUntil(now)).await.unwrap_err(),
        &["no transport to wait in"],
    );
}
