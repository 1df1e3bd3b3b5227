//! Sends that a broker refuses, and sends whose outcome is unknown, directly and through the outbox.

use std::time::Instant;

use sqlx::SqlitePool;

use super::*;

/// An app whose outbox holds one note with each of these stamps.
async fn with_outbox(dsn: &str, stamps: &[AmqpStamp]) -> (App, Trace, Database) {
    let database = Database::new("sqlite").await;
    let pool = SqlitePool::connect(&database.dsn("")).await.unwrap();
    let (app, trace) = traced(app().transport("async", dsn).database(pool.clone()));
    let mut own = pool.begin().await.unwrap();
    for (at, stamp) in stamps.iter().enumerate() {
        app.command_bus().dispatch_in(&mut own, note(at), stamp.clone()).await.unwrap();
    }
    own.commit().await.unwrap();
    (app, trace, database)
}

async fn unroutable_rows_leave_the_outbox_and_a_replay_goes_through_the_exchange() {
    let broker = Broker::new("amqp");
    let dsn = broker.dsn("exchange[type]=direct");
    let mut stamps = vec![AmqpStamp::new().routing_key("audit"); 300];
    stamps.push(AmqpStamp::new());
    let (app, trace, database) = with_outbox(&dsn, &stamps).await;
    app.worker().limit(1).signals([]).run().await.unwrap();
    assert_eq!(trace.lines(), ["300"]);

    let shop = Shop::ledger(&database.dsn("")).with("CQRS_TRANSPORT", &dsn);
    assert_has(shop.ok("failed show"), &["Note", "no queue is bound"]);
    let (audit, _) = broker
        .app(&format!("exchange[type]=direct&queues[{}audit][binding_keys]=audit", broker.queue));
    let queue = audit.transport("async").unwrap();
    queue.set_up().await.unwrap();
    shop.ok("failed retry --force");
    assert_eq!((counts(&audit).await[0], shop.counts()), (300, [0; 4]));
    let (_, headers) = &queue.browse(Shelf::Queue, None, 1).await.unwrap()[0];
    assert_eq!(headers.get("X-Cqrs-History"), None, "it names the sender's transport");
}

async fn a_forbidden_routing_key_holds_up_no_other() {
    let broker = Broker::new("amqp");
    let binding = format!("queues[{}][binding_keys]=open", broker.queue);
    let dsn = broker.dsn(&format!("exchange[name]=guarded&exchange[type]=topic&{binding}"));
    let stamps = ["closed", "open"].map(|key| AmqpStamp::new().routing_key(key));
    let (app, trace, database) = with_outbox(&dsn, &stamps).await;
    app.worker().limit(1).signals([]).run().await.unwrap();
    let shop = Shop::ledger(&database.dsn("")).with("CQRS_TRANSPORT", &dsn);
    until(|| shop.ok("failed show").contains("Note"));
    assert_eq!(trace.lines(), ["1"]);
}

#[cfg(feature = "redis")]
async fn a_row_that_is_too_large_for_redis_holds_up_no_other() {
    let (broker, database) = (Broker::new("redis"), Database::new("sqlite").await);
    assert_eq!(redis::ask(&broker, "CONFIG SET proto-max-bulk-len 1mb"), "OK");
    let pool = SqlitePool::connect(&database.dsn("")).await.unwrap();
    let (app, trace) = traced(app().transport("async", broker.dsn("")).database(pool.clone()));
    let mut own = pool.begin().await.unwrap();
    for text in ["x".repeat(1_100_000), "small".into()] {
        app.command_bus().dispatch_in(&mut own, note(text), ()).await.unwrap();
    }
    own.commit().await.unwrap();
    app.worker().limit(1).signals([]).run().await.unwrap();
    assert_eq!(trace.lines(), ["small"]);
}

async fn a_fanout_with_a_full_queue_is_an_unknown_outcome_that_is_seldom_repeated() {
    let broker = Broker::new("amqp");
    let arguments = format!("queues[{}full][arguments]", broker.queue);
    let (full, _) =
        broker.app(&format!("{arguments}[x-max-length]=0&{arguments}[x-overflow]=reject-publish"));
    let error = full.command_bus().dispatch(note("x")).await.unwrap_err();
    assert_has(error, &["outcome unknown", "a queue rejected it"]);

    let started = Instant::now();
    let (app, trace, _database) = with_outbox(&broker.dsn(""), &[AmqpStamp::new()]).await;
    app.worker().limit(3).signals([]).run().await.unwrap();
    assert!(trace.count("0") == 3 && started.elapsed() >= Duration::from_secs(10));
}

async fn a_connection_that_a_memory_alarm_blocks_is_waited_for() {
    let broker = Broker::own("amqp");
    let alarm = |is_on| {
        broker.server().control(&["set_vm_memory_high_watermark", if is_on { "0" } else { "0.4" }])
    };
    let ((app, trace), (sender, _)) =
        (broker.app("confirm_timeout=0.3&max_retries=0"), broker.app("confirm_timeout=0.3"));
    app.command_bus().dispatch(Flaky(1)).await.unwrap();
    alarm(true);
    let worker = tokio::spawn(app.worker().limit(1).signals([]).run());
    trace.wait_for("attempt 1").await;
    // Meanwhile the worker tries to store its failure.
    let mut errors = Vec::new();
    for _ in 0..8 {
        errors.push(sender.command_bus().dispatch(note("x")).await.unwrap_err().to_string());
    }
    worker.abort();
    alarm(false);
    assert_has(&errors[0], &["outcome unknown"]);
    errors[1..].iter().for_each(|error| assert_has(error, &["did not take", "blocks publishers"]));

    soon(async || sender.command_bus().dispatch(note("after")).await.is_ok()).await;
    let (after, on_after) = broker.app("max_retries=0");
    app.close().await;
    drain(&after).await;
    assert!(
        on_after.count("x") <= 1 && (1..=3).contains(&counts(&after).await[3]),
        "{:?}",
        counts(&after).await
    );
}

async fn without_its_replica_a_master_gets_one_send_of_unknown_outcome_and_no_more() {
    let broker = Broker::own("redis");
    let (app, _) = broker.app("replicas=1&read_timeout=1");
    let mut errors = Vec::new();
    for _ in 0..3 {
        errors.push(app.command_bus().dispatch(note("x")).await.unwrap_err().to_string());
    }
    assert_has(&errors[0], &["outcome unknown", "0 of 1 replicas"]);
    errors[1..].iter().for_each(|error| assert_has(error, &["did not take", "0 of 1 replicas"]));
    assert_eq!(counts(&app).await[0], 1);
}

async fn an_answer_that_is_lost_is_an_unknown_outcome() {
    for (kind, timeout) in [("redis", "read_timeout=1"), ("amqp", "confirm_timeout=1")] {
        if !is_built(kind) {
            continue;
        }
        let broker = Broker::new(kind);
        let proxy = Proxy::new(broker.port(), None);
        let (app, _) = broker.through(&proxy).app(timeout);
        app.command_bus().dispatch(note("first")).await.unwrap();
        proxy.stall(true);
        assert_has(
            app.command_bus().dispatch(note("second")).await.unwrap_err(),
            &["outcome unknown"],
        );
        assert_eq!(counts(&broker.app("").0).await[0], 2);
    }
}

server_tests![
    #[cfg(feature = "amqp")]
    unroutable_rows_leave_the_outbox_and_a_replay_goes_through_the_exchange,
    #[cfg(feature = "amqp")]
    a_fanout_with_a_full_queue_is_an_unknown_outcome_that_is_seldom_repeated,
    #[cfg(feature = "amqp")]
    a_connection_that_a_memory_alarm_blocks_is_waited_for,
    #[cfg(feature = "amqp")]
    a_forbidden_routing_key_holds_up_no_other,
    #[cfg(feature = "redis")]
    a_row_that_is_too_large_for_redis_holds_up_no_other,
    #[cfg(feature = "redis")]
    without_its_replica_a_master_gets_one_send_of_unknown_outcome_and_no_more,
    #[cfg(any(feature = "amqp", feature = "redis"))]
    an_answer_that_is_lost_is_an_unknown_outcome
];
