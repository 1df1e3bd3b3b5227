//! The tests that run on every broker. Each broker's file includes them with `common_tests!`.

use std::collections::BTreeSet;

use cqrs_core::dashboard::Dashboard;
use cqrs_core::jobs::Replace;

use super::*;
use crate::dashboard::{agreed, all_rows, message, post};

macro_rules! common_tests {
    ($kind:literal) => {
        common_tests!($kind: none_of_thousands_is_lost_through_kills_and_restarts, the_console_shows_and_replays_failures,
            a_poison_message_is_isolated_and_dead_lettered, the_outbox_keeps_its_messages_while_the_broker_is_down,
            delays_and_retries_are_never_early, an_idle_worker_hears_of_a_message_and_close_ends_its_connections,
            workers_share_keys_and_the_stop_signal, it_can_be_set_up_ahead, the_dashboard_pages_and_changes_failures,
            jobs_keep_their_records_in_the_apps_database);
    };
    ($kind:literal: $($case:ident),*) => {
        mod common {
            server_tests! { $($case = super::super::common::$case($kind),)* }
        }
    };
}

pub async fn none_of_thousands_is_lost_through_kills_and_restarts(kind: &'static str) {
    let (broker, mut random) = (Broker::own(kind), seeded());
    // moto takes over 10 ms for each message, and longer as its queue grows. If leases expire meanwhile, their
    // messages are isolated as suspected poison messages, and the workers fall further behind.
    let (total, part, lease) =
        if kind == "sqs" { (volume(2000), 25, 12) } else { (volume(10_000), volume(2500), 4) };
    let shop = broker.shop(&format!("redeliver_timeout={lease}s&max_retries=100&retry_delay=10ms"));
    let mut workers = Vec::new();
    let queue = open(&broker.dsn(""), "async").unwrap();
    let job = |number: usize| {
        Outgoing::new(
            Packet::new([("type".into(), "Job".into())].into(), number.to_string()),
            Duration::ZERO,
        )
    };
    for first in (0..total).step_by(part) {
        test_timeout::restart();
        let batch: Vec<_> = (first..first + part).map(job).collect();
        queue.send(&batch).await.unwrap();
        workers.resize_with(2, || shop.start("consume"));
        let mark = first + random.usize(..part / 2);
        until(|| shop.handled().len() >= mark);
        if first / part % 2 == 1 && kind != "sqs" {
            broker.server().crash();
        } else if first % (total / 4) == 0 {
            workers[random.usize(..2)] = shop.start("consume");
        }
        until(|| shop.handled().len() >= first + part / 2);
    }
    let done =
        || shop.handled().iter().map(|line| line.parse().unwrap()).collect::<BTreeSet<usize>>();
    until(|| done().len() == total);
    drop(workers);
    test_timeout::restart();
    shop.ok("consume --until-empty");
    assert!(done().into_iter().eq(0..total));
    assert_eq!(shop.counts(), [0; 4]);
}

pub async fn the_console_shows_and_replays_failures(kind: &'static str) {
    let broker = Broker::new(kind);
    let shop = broker.shop("max_retries=1&retry_delay=10ms");
    shop.queue(["a", "b", "c"].map(|id| format!(r#""id": "{id}", "fails": "{id} is broken""#)));
    assert_eq!(shop.counts(), [3, 0, 0, 0]);
    shop.ok("consume --until-empty");
    assert_eq!((shop.counts(), shop.count("start")), ([0, 0, 0, 3], 6));

    let listing = shop.ok("failed show");
    let id_of = |text: &str| {
        listing.lines().find(|line| line.contains(text)).unwrap().split(' ').next().unwrap()
    };
    assert_has(
        shop.ok(&format!("failed show {}", id_of("b is broken"))),
        &["the root cause", r#""id":"b""#],
    );
    shop.ok(&format!("failed remove {} --force", id_of("b is broken")));
    shop.touch("fixed");
    shop.ok("failed retry --force");
    shop.ok("consume --until-empty");
    assert_eq!(
        (["end a", "end b", "end c"].map(|line| shop.count(line)), shop.counts()),
        ([1, 0, 1], [0; 4])
    );
    assert!(!shop.has_file("cqrs.db"));

    // A pause is shared state, which only Redis keeps itself.
    shop.queue([r#""id": "d""#]);
    for (command, handled) in [("pause async", 0), ("resume async", 1)] {
        shop.ok(command);
        shop.ok("consume --until-empty");
        assert_eq!((shop.count("end d"), shop.has_file("cqrs.db")), (handled, kind != "redis"));
    }
}

pub async fn the_dashboard_pages_and_changes_failures(kind: &'static str) {
    let broker = Broker::new(kind);
    let (app, trace) = broker.app("max_retries=0");
    app.command_bus().dispatch_all((0..30).map(|_| Flaky(9))).await.unwrap();
    drain(&app).await;
    let http = Http::serve(Dashboard::new(&app).allow_writes().router()).await;
    let rows = all_rows(&http, "/api/failed").await;
    let ids: BTreeSet<_> = rows.iter().map(|row| row["place"]["id"].as_str().unwrap()).collect();
    assert_eq!((rows.len(), ids.len()), (30, 30));
    assert_eq!(message(&http, &rows[27]).await["payload"], "9");

    let one = rows[27]["place"].clone();
    assert_eq!(post(&http, "/api/failed/remove/one", one).await.json()["count"], 1);
    let all = agreed(&http, "").await;
    assert_eq!(post(&http, "/api/failed/retry/all", all).await.json()["count"], 29);
    trace.note("immune");
    assert_eq!((drain(&app).await.handled(), counts(&app).await), (29, [0; 4]));
}

pub async fn jobs_keep_their_records_in_the_apps_database(kind: &'static str) {
    let (broker, database) = (Broker::new(kind), Database::new("sqlite").await);
    let pool = sqlx::SqlitePool::connect(&database.dsn("")).await.unwrap();
    let (app, trace) =
        traced(app().transport("async", broker.dsn("retry_delay=10ms")).database(pool));
    let bus = app.command_bus();
    let replaced = bus.start_with(note("replaced"), Replace::new("a")).await.unwrap();
    let kept = bus.start_with(note("kept"), Replace::new("a")).await.unwrap();
    assert!(bus.start(note("cancelled")).await.unwrap().cancel().await.unwrap());
    bus.group().add(note("member")).add(Flaky(1)).then(note("done")).start().await.unwrap();

    app.pause("async").await.unwrap();
    assert_eq!(drain(&app).await.handled(), 0);
    app.resume("async").await.unwrap();
    let report = drain(&app).await;
    assert_eq!((report.handled(), report.dropped(), counts(&app).await), (4, 2, [0; 4]));
    assert_eq!(
        (trace.count("replaced"), trace.count("cancelled"), trace.lines().pop().unwrap()),
        (0, 0, "done".into())
    );
    assert!(kept.result().await.is_ok() && replaced.result().await.is_err());
}

pub async fn a_poison_message_is_isolated_and_dead_lettered(kind: &'static str) {
    let broker = Broker::new(kind);
    let shop = broker.shop("max_retries=0&redeliver_timeout=2s");
    shop.queue([r#""id": "a""#, r#""id": "killer", "aborts": true"#, r#""id":"b""#]);
    let deaths = (0..8).take_while(|_| shop.run("consume --until-empty").code.is_none()).count();
    assert_eq!((deaths, shop.counts()), (3, [0, 0, 0, 1]), "{}", shop.ok("failed show"));
    assert!(shop.count("end a") > 0 && shop.count("end b") > 0);
    assert_has(shop.ok("failed show"), &["the process died"]);
}

pub async fn the_outbox_keeps_its_messages_while_the_broker_is_down(kind: &'static str) {
    let (broker, database) = (Broker::own(kind), Database::new("sqlite").await);
    let pool = sqlx::SqlitePool::connect(&database.dsn("")).await.unwrap();
    sqlx::raw_sql("CREATE TABLE effects (n BIGINT NOT NULL)").execute(&pool).await.unwrap();
    let numbers =
        async |sql: &'static str| sqlx::query_scalar::<_, i64>(sql).fetch_all(&pool).await.unwrap();
    let shop = Shop::ledger(&database.dsn("")).with("CQRS_TRANSPORT", &broker.dsn(""));
    shop.ok("dispatch Order 1");
    shop.ok("consume --until-empty");

    broker.server().stop();
    assert_has(shop.run("dispatch Order 2").err, &["wait in the outbox", "check"]);
    assert_eq!(numbers("SELECT count(*) FROM cqrs_outbox").await, [1]);
    broker.server().resume();
    shop.ok("consume --until-empty");
    assert_eq!(numbers("SELECT n FROM effects ORDER BY n").await, [-2, -1, 1, 2]);
    assert_eq!(numbers("SELECT count(*) FROM cqrs_outbox").await, [0]);
}

pub async fn delays_and_retries_are_never_early(kind: &'static str) {
    let broker = Broker::new(kind);
    let (app, trace) = broker.app("retry_delay=700ms&retry_jitter=0");
    let started = std::time::Instant::now();
    app.command_bus().dispatch_with(Flaky(1), Delay(Duration::from_millis(1100))).await.unwrap();
    drain(&app).await;
    assert_eq!(trace.lines(), ["attempt 1", "attempt 2"]);
    assert!(started.elapsed() >= Duration::from_millis(1800));
}

pub async fn an_idle_worker_hears_of_a_message_and_close_ends_its_connections(kind: &'static str) {
    let broker = Broker::new(kind);
    let proxy = Proxy::new(broker.port(), None);
    // Only RabbitMQ is polled.
    let options = if kind == "amqp" { "" } else { "poll_interval=1h" };
    let (app, trace) = traced(app().transport("async", broker.dsn_on(proxy.port, options)));
    let worker = tokio::spawn(app.worker().limit(3).signals([]).run());
    let sender = broker.app("").0;
    for text in ["a", "b", "c"] {
        sender.command_bus().dispatch(note(text)).await.unwrap();
        trace.wait_for(text).await;
    }
    worker.await.unwrap().unwrap();
    app.close().await;
    soon(async || !proxy.is_in_use()).await;
    assert_eq!(counts(&app).await, [0; 4]);
}

pub async fn workers_share_keys_and_the_stop_signal(kind: &'static str) {
    let broker = Broker::new(kind);
    let shop = broker.shop("rate_limit=2/1h");
    for arguments in ["send-once", "send-once", "send 3 5"] {
        shop.ok(arguments);
    }
    let worker = shop.start("consume -vv");
    until(|| shop.handled().len() == 2 && worker.err().contains("rate limit: async waits"));
    shop.ok("stop-workers");
    let ended = worker.wait();
    assert_eq!((ended.code, shop.counts().iter().sum()), (Some(0), 2_u64));
    assert_eq!(
        [shop.has_file("cqrs.db"), ended.err.contains("spans only this machine")],
        [kind != "redis"; 2]
    );
}

/// `reader` gives the option for one of two readers that each get every message.
pub async fn a_replay_goes_only_through_the_reader_that_failed(
    kind: &'static str,
    reader: fn(&str) -> String,
) {
    let (broker, file) = (Broker::new(kind), QueueFile::new());
    let [a, b] = ["A", "B"].map(|name| {
        let options = format!(
            "{}&max_retries=0&failure_transport=failed",
            reader(&format!("{}{name}", broker.queue))
        );
        broker.shop(&options).with("CQRS_TRANSPORT_FAILED", &file.dsn(""))
    });
    b.ok("setup-transports");
    a.queue([r#""id": "x", "fails": "no""#]);
    a.ok("consume --until-empty");
    assert_has(
        b.run("failed retry --force").err,
        &[&format!("failed in the group or queue `{}A`", broker.queue)],
    );
    a.touch("fixed");
    a.ok("failed retry --force");
    a.ok("consume --until-empty");
    assert_eq!(a.count("end x"), 1);
}

pub async fn it_can_be_set_up_ahead(kind: &'static str) {
    let broker = Broker::new(kind);
    let shop = broker.shop("auto_setup=false&max_retries=1&retry_delay=10ms");
    // Beanstalkd creates a tube on first use.
    if kind != "beanstalkd" {
        assert_has(
            shop.run("consume --until-empty").err,
            &["transport `async`", "run `setup-transports`"],
        );
    }
    assert_eq!([(); 2].map(|()| shop.ok("setup-transports")), ["Set up transport `async`.\n"; 2]);
    shop.queue([r#""id": "a", "fails": "no""#]);
    shop.ok("consume --until-empty");
    assert_eq!((shop.count("start"), shop.counts()), (2, [0, 0, 0, 1]));
}
