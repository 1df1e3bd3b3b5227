//! The transactional outbox, which relays committed messages to a transport outside the database.

use super::*;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Numbered(u32);

#[command_handler]
fn numbered(Numbered(number): Numbered, trace: &Trace) {
    trace.note(number);
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Book;

#[command_handler]
async fn book(_: Book, tx: Tx<Db>) -> sqlx::Result<()> {
    write(&tx, 7).await
}

struct Queue(std::ops::Range<u32>, Duration);

#[command_handler]
async fn queue(Queue(numbers, delay): Queue, tx: Tx<Db>) -> anyhow::Result<()> {
    write(&tx, 1).await?;
    for number in numbers {
        command_bus().dispatch_with(Numbered(number), Delay(delay)).await?;
    }
    Ok(())
}

async fn two_relays_keep_the_order_across_a_failed_send() {
    let (db, file) = (TestDb::new().await, QueueFile::new());
    let open =
        || db.app(builder!().transport("async", file.dsn("")).transport("idle", "in-memory://"));
    let ((one, trace), (two, _)) = (open(), open());
    drain(&one).await;
    file.execute("CREATE TRIGGER refuse BEFORE INSERT ON cqrs_messages WHEN CAST(new.body AS TEXT) = '500' BEGIN SELECT RAISE(ABORT, 'no'); END").await;
    let relays =
        [&one, &two].map(|app| tokio::spawn(app.worker().transports(["idle"]).signals([]).run()));

    for (first, app) in (0..1000).step_by(50).zip([&one, &two].into_iter().cycle()) {
        app.command_bus().dispatch(Queue(first..first + 50, Duration::ZERO)).await.unwrap();
    }
    assert!(db.count("cqrs_outbox").await >= 500 && file.rows().await.len() <= 500);
    file.execute("DROP TRIGGER refuse").await;
    db.until_count("cqrs_outbox", |count| count == 0).await;
    relays.iter().for_each(|relay| relay.abort());

    one.worker().concurrency(1).until_empty().run().await.unwrap();
    assert!(
        trace.lines().into_iter().eq((0..1000).map(|number| number.to_string())),
        "{:?}",
        trace.lines()
    );
}

async fn the_relay_follows_the_commit_and_keeps_a_delay() {
    let (db, file) = (TestDb::new().await, QueueFile::new());
    let (app, trace) = db.app(builder!().transport("async", file.dsn("")));
    app.command_bus().dispatch(Queue(0..1, 10 * FOREVER)).await.unwrap();
    app.command_bus().dispatch(Queue(1..2, Duration::ZERO)).await.unwrap();
    db.until_count("cqrs_outbox", |count| count == 0).await;
    app.worker().limit(1).signals([]).run().await.unwrap();
    assert_eq!((trace.lines(), file.rows().await.len()), (vec!["1".into()], 1));
}

async fn a_message_that_was_relayed_twice_takes_effect_once() {
    let (sender, receiver) = (TestDb::new().await, TestDb::new().await);
    let (app, _) = sender.app(builder!().transport("async", receiver.database.dsn("")));
    let mut own = sender.pool.begin().await.unwrap();
    app.command_bus().dispatch_in(&mut own, Book, ()).await.unwrap();
    own.commit().await.unwrap();
    sender.execute("INSERT INTO cqrs_outbox (queue, headers, body) SELECT queue, headers, body FROM cqrs_outbox").await;
    app.command_bus().dispatch(Queue(0..1, Duration::ZERO)).await.unwrap();
    sender.until_count("cqrs_outbox", |count| count == 0).await;
    assert_eq!(
        (drain(&receiver.app(builder!()).0).await.handled(), receiver.effects().await),
        (3, vec![7])
    );
}

async fn a_worker_relays_for_a_transport_that_only_the_sender_saw_as_outside() {
    let (db, file) = (TestDb::new().await, QueueFile::new());
    let (sender, _) = db.app(builder!().transport("async", file.dsn("mode=rw")));
    sender.command_bus().dispatch(Queue(0..1, Duration::ZERO)).await.unwrap();
    assert_eq!(drain(&db.app(builder!()).0).await.handled(), 1);
}

#[as_message(transport = "async")]
#[derive(Event, Serialize, Deserialize)]
struct Announced(u32);

#[event_subscriber]
fn announced(Announced(number): &Announced, trace: &Trace) {
    trace.note(number);
}

async fn an_event_joins_the_callers_own_transaction() {
    let db = TestDb::new().await;
    let (app, trace) = db.app(builder!());
    for number in [1, 2] {
        let mut own = db.pool.begin().await.unwrap();
        app.event_bus().publish_in(&mut own, Announced(number), ()).await.unwrap();
        if number == 1 { own.rollback().await } else { own.commit().await }.unwrap();
    }
    assert!(trace.lines().is_empty());
    drain(&app).await;
    assert_eq!(trace.lines(), ["2"]);
}

async fn rows_that_the_transport_refuses_go_to_a_failure_store_and_the_rest_flow() {
    let (db, file) = (TestDb::new().await, QueueFile::new());
    let (app, trace) = db.app(builder!().transport("async", file.dsn("")));
    app.transport("async").unwrap().set_up().await.unwrap();
    file.execute("ALTER TABLE cqrs_messages ADD COLUMN odd CHECK (length(body) < 4)").await;
    app.command_bus().dispatch(Queue(1000..1299, Duration::ZERO)).await.unwrap();
    app.command_bus().dispatch(Queue(2000..2001, 10 * FOREVER)).await.unwrap();
    app.command_bus().dispatch(Queue(1..2, Duration::ZERO)).await.unwrap();
    drain(&app).await;
    assert_eq!(trace.take(), ["1"]);

    let http =
        Http::serve(cqrs_core::dashboard::Dashboard::new(&app).allow_writes().router()).await;
    assert_has(
        http.get("/api/failed?transport=async").await.text,
        &["Numbered", "CHECK constraint failed"],
    );
    assert_eq!(crate::dashboard::total(&http, "").await, 300);
    let shop = db.shop(&file.dsn(""));
    assert_eq!(shop.counts()[3], 300);
    assert_has(shop.run("failed retry --force").err, &["did not take the message"]);
    file.execute("ALTER TABLE cqrs_messages DROP COLUMN odd").await;
    shop.ok("failed retry --force");
    assert_eq!((shop.counts(), db.count("cqrs_outbox").await), ([299, 1, 0, 0], 0));
}

cases![
    rows_that_the_transport_refuses_go_to_a_failure_store_and_the_rest_flow,
    an_event_joins_the_callers_own_transaction,
    a_message_that_was_relayed_twice_takes_effect_once,
    a_worker_relays_for_a_transport_that_only_the_sender_saw_as_outside,
    two_relays_keep_the_order_across_a_failed_send,
    the_relay_follows_the_commit_and_keeps_a_delay
];
