//! What a handler writes and queues through `Tx` commits or rolls back together, nested commands included.

use futures_util::future::{BoxFuture, join_all};
use futures_util::{FutureExt, StreamExt};

use super::*;

type Step = Box<dyn FnOnce(Tx<Db>, Events) -> BoxFuture<'static, anyhow::Result<()>> + Send + Sync>;

/// A command whose handler is the closure in it.
struct Run(Step);

#[command_handler]
async fn run_step(Run(step): Run, tx: Tx<Db>, events: Events) -> anyhow::Result<()> {
    step(tx, events).await
}

fn run<F: Future<Output = anyhow::Result<()>> + Send + 'static>(
    step: impl FnOnce(Tx<Db>, Events) -> F + Send + Sync + 'static,
) -> Run {
    Run(Box::new(|tx, events| step(tx, events).boxed()))
}

/// Writes its number, queues a `Look` for it, and fails if it is negative.
struct Write(i64);

#[command_handler]
async fn write_and_queue(Write(number): Write, tx: Tx<Db>) -> anyhow::Result<()> {
    write(&tx, number).await?;
    command_bus().dispatch(Look(number)).await?;
    tokio::task::yield_now().await;
    anyhow::ensure!(number >= 0, "negative");
    Ok(())
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Look(i64);

#[command_handler]
async fn look(Look(number): Look, tx: Tx<Db>, trace: &Trace) -> sqlx::Result<()> {
    trace.note(format!("{number} is there: {}", read(&tx).await?.contains(&number)));
    Ok(())
}

struct Read;

#[query_handler]
async fn read_all(_: Read, tx: Tx<Db>) -> sqlx::Result<Vec<i64>> {
    read(&tx).await
}

/// The subscriber that would write this number fails instead.
#[derive(Event)]
struct Saved(i64);

async fn hear(event: &Saved, tx: Tx<Db>, number: i64) -> anyhow::Result<()> {
    write(&tx, number).await?;
    anyhow::ensure!(event.0 != number, "subscriber {number} fails");
    Ok(())
}

#[event_subscriber(phase = "before_save")]
async fn before_save(event: &Saved, tx: Tx<Db>) -> anyhow::Result<()> {
    hear(event, tx, 1).await
}

#[event_subscriber(phase = "before_commit")]
async fn before_commit(event: &Saved, tx: Tx<Db>) -> anyhow::Result<()> {
    hear(event, tx, 2).await
}

#[event_subscriber]
async fn after_commit(event: &Saved, tx: Tx<Db>) -> anyhow::Result<()> {
    hear(event, tx, 3).await
}

async fn open() -> (TestDb, App, Trace) {
    let db = TestDb::new().await;
    let (app, trace) = db.app(builder!());
    (db, app, trace)
}

async fn a_message_commits_and_rolls_back_with_the_write_before_it() {
    let file = QueueFile::new();
    for dsn in ["doctrine://default?poll_interval=1ms".to_owned(), file.dsn("poll_interval=1ms")] {
        let db = TestDb::new().await;
        let (app, trace) = db.app(builder!().transport("async", dsn));
        let worker = tokio::spawn(app.worker().limit(1).signals([]).run());
        app.command_bus().dispatch(Write(-1)).await.unwrap_err();
        let slow = run(|_, _| async {
            command_bus().dispatch(Write(1)).await?;
            // Time for the worker to take the message, if it could.
            tokio::time::sleep(Duration::from_millis(100)).await;
            Ok(())
        });
        app.command_bus().dispatch(slow).await.unwrap();
        worker.await.unwrap().unwrap();
        drain(&app).await;
        assert_eq!((trace.lines(), db.effects().await), (vec!["1 is there: true".into()], vec![1]));
    }
}

async fn a_failed_nested_command_loses_only_its_own_part_even_under_join() {
    let (db, app, trace) = open().await;
    let outer = run(|tx, _| async move {
        let bus = command_bus();
        let (a, b, c, own) = tokio::join!(
            bus.dispatch(Write(-1)),
            bus.dispatch(Write(2)),
            bus.dispatch(Write(-3)),
            write(&tx, 4)
        );
        assert_eq!([a.is_ok(), b.is_ok(), c.is_ok(), own.is_ok()], [false, true, false, true]);
        let around_a_success = run(|_, _| async {
            command_bus().dispatch(Write(5)).await?;
            anyhow::bail!("after all, no")
        });
        bus.dispatch(around_a_success).await.unwrap_err();
        assert_eq!(query_bus().ask(Read).await?, [2, 4]);
        Ok(())
    });
    app.command_bus().dispatch(outer).await.unwrap();
    drain(&app).await;
    assert_eq!((trace.lines(), db.effects().await), (vec!["2 is there: true".into()], vec![2, 4]));
}

async fn a_dropped_or_panicking_command_rolls_back() {
    let (db, app, _) = open().await;
    let outer = run(|tx, _| async move {
        let (has_written, written) = tokio::sync::oneshot::channel();
        let stuck = run(|tx, _| async move {
            write(&tx, 1).await?;
            has_written.send(()).unwrap();
            std::future::pending().await
        });
        tokio::select! { _ = command_bus().dispatch(stuck) => unreachable!(), _ = written => {} }
        Ok(write(&tx, 2).await?)
    });
    app.command_bus().dispatch(outer).await.unwrap();
    // More panics than the pool has connections, so a leaked connection would show.
    for _ in 0..6 {
        let panics =
            run(|tx, _| async move { write(&tx, 3).await.map(|()| panic!("on purpose"))? });
        assert!(tokio::spawn(app.command_bus().dispatch(panics)).await.unwrap_err().is_panic());
    }
    assert_eq!(db.effects().await, [2]);
}

async fn a_caught_panic_rolls_back_while_its_future_is_kept() {
    let (db, app, _) = open().await;
    let outer = run(|tx, _| async move {
        let panics =
            run(|tx, _| async move { write(&tx, 1).await.map(|()| panic!("on purpose"))? });
        let caught = std::panic::AssertUnwindSafe(command_bus().dispatch(panics)).catch_unwind();
        let mut kept = std::pin::pin!(caught);
        assert!((&mut kept).await.is_err());
        Ok(write(&tx, 2).await?)
    });
    app.command_bus().dispatch(outer).await.unwrap();
    assert_eq!(db.effects().await, [2]);
}

async fn middleware_that_hides_a_failure_keeps_its_own_writes_and_not_the_handlers() {
    struct Fallback;

    impl Middleware for Fallback {
        async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
            let Some(&Write(number @ ..0)) = envelope.message() else {
                return next.run(envelope).await;
            };
            next.run(envelope).await.unwrap_err();
            command_bus().dispatch(Write(-number)).await.unwrap();
            Ok(cqrs_core::Reply::new(()))
        }
    }

    let db = TestDb::new().await;
    let (app, trace) = db.app(builder!().middleware(Fallback));
    let outer = run(|_, _| async { Ok(command_bus().dispatch(Write(-1)).await?) });
    app.command_bus().dispatch(outer).await.unwrap();
    drain(&app).await;
    assert_eq!((trace.lines(), db.effects().await), (vec!["1 is there: true".into()], vec![1]));
}

async fn an_ignored_failed_statement_never_gives_a_false_success() {
    let (db, app, _) = open().await;
    let careless = || {
        run(|tx, _| async move {
            command_bus().dispatch(Write(1)).await?;
            sqlx::query("INSERT INTO effects VALUES (NULL)").execute(&tx).await.unwrap_err();
            Ok(())
        })
    };
    let outcome = app.command_bus().dispatch(careless()).await;
    // Only PostgreSQL ends a transaction for such an error.
    let kept = i64::from(KIND != "postgres");
    assert_eq!(
        (i64::from(outcome.is_ok()), db.count("effects").await, db.count("cqrs_messages").await),
        (kept, kept, kept)
    );
    if let Err(error) = &outcome {
        assert_has(error, &["has aborted the transaction", "null value"]);
    }

    let restored = run(|tx, _| async move {
        let failing =
            run(|tx, _| async move { Ok(sqlx::query("nonsense").execute(&tx).await.map(drop)?) });
        command_bus().dispatch(failing).await.unwrap_err();
        Ok(write(&tx, 7).await?)
    });
    app.command_bus().dispatch(restored).await.unwrap();
    assert_eq!(db.count("effects WHERE n = 7").await, 1);
}

async fn a_transaction_that_the_database_ended_commits_nothing_later() {
    let (db, app, _) = open().await;
    let ending = match KIND {
        "sqlite" => "INSERT OR ROLLBACK INTO effects VALUES (NULL)",
        "mysql" => "ROLLBACK; INSERT INTO effects VALUES (NULL)",
        _ => "INSERT INTO effects VALUES (NULL)",
    };
    let careless = run(move |tx, _| async move {
        command_bus().dispatch(Write(1)).await?;
        sqlx::raw_sql(ending).execute(&tx).await.unwrap_err();
        write(&tx, 2).await.unwrap_err();
        Ok(())
    });
    assert_has(
        app.command_bus().dispatch(careless).await.unwrap_err(),
        &["has aborted the transaction"],
    );
    assert_eq!((db.count("effects").await, db.count("cqrs_messages").await), (0, 0));
}

async fn subscribers_share_the_transaction_until_the_commit() {
    let (db, app, _) = open().await;
    for (failing, left) in [(0, &[0, 1, 2, 3][..]), (1, &[]), (2, &[]), (3, &[0, 1, 2])] {
        let save = run(move |tx, events| async move {
            events.raise(Saved(failing));
            Ok(write(&tx, 0).await?)
        });
        assert_eq!(app.command_bus().dispatch(save).await.is_ok(), !left.is_empty());
        assert_eq!(db.effects().await, left);
        db.execute("DELETE FROM effects").await;
    }
}

async fn an_open_stream_or_a_late_use_is_an_error_and_never_a_wait() {
    let (db, app, _) = open().await;
    let (keep, kept) = tokio::sync::oneshot::channel();
    let streaming = run(|tx, _| async move {
        write(&tx, 1).await?;
        write(&tx, 2).await?;
        let mut rows = sqlx::query("SELECT n FROM effects").fetch(&tx);
        rows.next().await.unwrap()?;
        assert_has(write(&tx, 3).await.unwrap_err(), &["streams of rows is open"]);
        assert_has(
            command_bus().dispatch(Write(3)).await.unwrap_err(),
            &["streams of rows is open"],
        );
        drop(rows);
        keep.send(tx.clone()).unwrap();
        Ok(write(&tx, 4).await?)
    });
    app.command_bus().dispatch(streaming).await.unwrap();
    assert_has(write(&kept.await.unwrap(), 5).await.unwrap_err(), &["after its handler had ended"]);
    assert_eq!(db.effects().await, [1, 2, 4]);
}

async fn tasks_take_turns_and_a_sibling_that_is_never_polled_ends_in_an_error() {
    let db = TestDb::new().await;
    let options = sqlx::pool::PoolOptions::<Db>::new().acquire_timeout(Duration::from_secs(2));
    let (app, _) =
        traced(builder!().database(options.connect(&db.database.dsn("")).await.unwrap()));
    let outer = run(|tx, _| async move {
        join_all((0..20).map(|number| write(&tx, number))).await;
        let reader = |tx: Tx<Db>| async move {
            for _ in 0..50 {
                assert_eq!(read(&tx).await.unwrap().len(), 20);
            }
        };
        join_all((0..4).map(|_| tokio::spawn(reader(tx.clone()))))
            .await
            .into_iter()
            .for_each(Result::unwrap);

        let mut forgotten = Box::pin(command_bus().dispatch(Write(20)));
        assert!((&mut forgotten).now_or_never().is_none());
        assert_has(write(&tx, 21).await.unwrap_err(), &["has kept `Tx` for more than"]);
        Ok(())
    });
    app.command_bus().dispatch(outer).await.unwrap();
    assert_eq!(db.count("effects").await, 20);
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Linger(i64, u64);

#[command_handler]
async fn linger(Linger(number, millis): Linger, tx: Tx<Db>, trace: &Trace) -> sqlx::Result<()> {
    trace.note(number);
    write(&tx, number).await?;
    tokio::time::sleep(Duration::from_millis(millis)).await;
    Ok(())
}

async fn more_handlers_than_connections_neither_deadlock_nor_lose_their_leases() {
    let db = TestDb::new().await;
    let open = async || {
        let options = sqlx::pool::PoolOptions::<Db>::new()
            .max_connections(1)
            .acquire_timeout(Duration::from_secs(2));
        let pool = options.connect(&db.database.dsn("")).await.unwrap();
        traced(
            builder!().database(pool).transport("async", "doctrine://default?redeliver_timeout=4s"),
        )
    };
    let ((app, trace), (rival, rivals_trace)) = (open().await, open().await);
    // The first message keeps the only connection, and on SQLite the write lock, for longer than a lease.
    app.command_bus()
        .dispatch_all((0..40).map(|number| Linger(number, if number == 0 { 5000 } else { 10 })))
        .await
        .unwrap();
    let (one, other) = tokio::join!(drain(&app), drain(&rival));
    assert_eq!(
        (one.handled() + other.handled(), trace.lines().len() + rivals_trace.lines().len()),
        (40, 40)
    );

    let direct = join_all((40..100).map(|number| app.command_bus().dispatch(Write(number)))).await;
    assert!(direct.iter().all(Result::is_ok));
    assert!(db.effects().await.into_iter().eq(0..100));
}

async fn a_deduplication_key_is_taken_only_by_a_commit() {
    let (db, app, _) = open().await;
    let send = |commits: bool| {
        app.command_bus().dispatch(run(move |tx, _| async move {
            write(&tx, 1).await?;
            command_bus().dispatch_with(Look(1), Deduplicate::new("one")).await?;
            anyhow::ensure!(commits);
            Ok(())
        }))
    };
    send(false).await.unwrap_err();
    assert!(join_all((0..8).map(|_| send(true))).await.iter().all(Result::is_ok));
    assert_eq!((db.count("effects").await, drain(&app).await.handled()), (8, 1));
    send(true).await.unwrap();
    assert_eq!(drain(&app).await.handled(), 1);
}

async fn code_outside_any_handler_queues_in_its_own_transaction() {
    let file = QueueFile::new();
    for dsn in ["doctrine://default".to_owned(), file.dsn("")] {
        let db = TestDb::new().await;
        let (app, trace) = db.app(builder!().transport("async", dsn));
        for number in [1, 2] {
            let mut own = db.pool.begin().await.unwrap();
            sqlx::query(AssertSqlSafe(format!("INSERT INTO effects VALUES ({number})")))
                .execute(&mut *own)
                .await
                .unwrap();
            app.command_bus().dispatch_in(&mut own, Look(number), ()).await.unwrap();
            let local = app.command_bus().dispatch_in(&mut own, Write(9), ()).await;
            assert_has(local.unwrap_err(), &["route it to a transport"]);
            if number == 1 { own.rollback().await } else { own.commit().await }.unwrap();
        }
        drain(&app).await;
        assert_eq!(trace.lines(), ["2 is there: true"]);
    }
}

async fn own_transactions_side_by_side_all_queue() {
    let (db, app, _) = open().await;
    let queue = async |number| {
        let mut own = db.pool.begin().await.unwrap();
        app.command_bus().dispatch_in(&mut own, Look(number), ()).await.unwrap();
        own.commit().await.unwrap();
    };
    join_all((0..40).map(queue)).await;
    assert_eq!(db.count("cqrs_messages").await, 40);
}

cases![
    own_transactions_side_by_side_all_queue,
    tasks_take_turns_and_a_sibling_that_is_never_polled_ends_in_an_error,
    a_message_commits_and_rolls_back_with_the_write_before_it,
    a_failed_nested_command_loses_only_its_own_part_even_under_join,
    a_dropped_or_panicking_command_rolls_back,
    a_caught_panic_rolls_back_while_its_future_is_kept,
    middleware_that_hides_a_failure_keeps_its_own_writes_and_not_the_handlers,
    an_ignored_failed_statement_never_gives_a_false_success,
    a_transaction_that_the_database_ended_commits_nothing_later,
    subscribers_share_the_transaction_until_the_commit,
    an_open_stream_or_a_late_use_is_an_error_and_never_a_wait,
    more_handlers_than_connections_neither_deadlock_nor_lose_their_leases,
    a_deduplication_key_is_taken_only_by_a_commit,
    code_outside_any_handler_queues_in_its_own_transaction,
];
