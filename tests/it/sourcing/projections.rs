//! Projections that write through `Tx`, while commits are late and processes die.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use super::*;

#[derive(Default)]
struct Counter;

#[as_message(name = "counted")]
#[derive(Event, Serialize, Deserialize)]
struct Counted(i64);

impl Aggregate for Counter {
    const NAME: &'static str = "counter";
    type Event = Counted;

    fn apply(&mut self, _: &Counted) {}
}

#[derive(Default)]
struct Bell;

#[as_message(name = "rang")]
#[derive(Event, Serialize, Deserialize)]
struct Rang;

impl Aggregate for Bell {
    const NAME: &'static str = "bell";
    type Event = Rang;

    fn apply(&mut self, _: &Rang) {}
}

/// Starts a stream for each number. After a negative one, the handler waits, and commits if the trace says `commit`.
struct Count(Vec<i64>);

#[command_handler]
async fn count(
    Count(numbers): Count,
    counters: Repository<Counter>,
    trace: &Trace,
) -> anyhow::Result<()> {
    for number in numbers {
        counters.append(number, 0, [Counted(number)]).await?;
        if number < 0 {
            trace.note("open");
            trace.until(|lines| lines.len() > 1).await;
            anyhow::ensure!(trace.take()[1] == "commit");
        }
    }
    Ok(())
}

struct Ring;

#[command_handler]
async fn ring(_: Ring, bells: Repository<Bell>) -> Result<u64, SaveError> {
    bells.append(1, 0, [Rang]).await
}

#[projection(name = "effects")]
async fn counted(event: &Stored<Counted>, tx: Tx<Db>, trace: &Trace) -> sqlx::Result<()> {
    write(&tx, event.0).await?;
    assert!(event.0 != 13 || trace.count("mended") > 0, "unlucky");
    Ok(())
}

#[projection(name = "effects")]
async fn rang(_: Stored<Rang>, tx: Tx<Db>) -> sqlx::Result<()> {
    write(&tx, 1000 + read(&tx).await?.len() as i64).await
}

async fn a_late_commit_is_seen_and_a_late_rollback_stalls_nothing() {
    let db = TestDb::new().await;
    let (app, trace) = db.app(builder!());
    tokio::spawn(app.worker().signals([]).run());
    for (number, ending) in [(1, "commit"), (2, "roll back")] {
        let slow = tokio::spawn(app.command_bus().dispatch(Count(vec![-number])));
        trace.wait_for("open").await;
        let quick = tokio::spawn(app.command_bus().dispatch(Count(vec![number])));
        // SQLite has one writer, so there the quick command waits for the slow one.
        if KIND != "sqlite" {
            db.until_count(&format!("effects WHERE n = {number}"), |count| count == 1).await;
        }
        trace.note(ending);
        assert_eq!(
            (slow.await.unwrap().is_ok(), quick.await.unwrap().is_ok()),
            (number == 1, true)
        );
    }
    app.command_bus().dispatch(Count(vec![3])).await.unwrap();
    app.event_store().wait_for("effects", FOREVER).await.unwrap();
    assert_eq!(db.effects().await, [-1, 1, 2, 3]);
}

async fn a_projection_spans_aggregates_and_keeps_no_write_of_an_event_that_fails() {
    let db = TestDb::new().await;
    let (app, trace) = db.app(builder!());
    app.command_bus().dispatch(Count(vec![11, 12])).await.unwrap();
    app.command_bus().dispatch(Ring).await.unwrap();
    app.command_bus().dispatch(Count(vec![13, 14])).await.unwrap();
    assert_has(
        app.worker().until_empty().run().await.unwrap_err(),
        &["`counter/13` (position 4)", "panicked: unlucky"],
    );
    assert_eq!(db.effects().await, [11, 12, 1002]);
    trace.note("mended");
    drain(&app).await;
    assert_eq!(db.effects().await, [11, 12, 13, 14, 1002]);
}

async fn projections_go_on_after_a_restore_and_a_jump_of_the_sequence() {
    let old = TestDb::new().await;
    let (app, _) = old.app(builder!());
    app.command_bus().dispatch(Count(vec![1, 2])).await.unwrap();
    drain(&app).await;
    app.command_bus().dispatch(Count(vec![3])).await.unwrap();

    let server = (KIND != "sqlite").then(|| Server::start(KIND));
    let database = match &server {
        Some(server) => Database::on(&server.dsn).await,
        None => Database::new(KIND).await,
    };
    old.database.copy_to(&database).await;
    let db = TestDb { pool: Pool::connect(&database.dsn("")).await.unwrap(), database };
    let (app, _) = db.app(builder!());
    app.command_bus().dispatch(Count(vec![4])).await.unwrap();
    db.execute(match KIND {
        "postgres" => "SELECT setval(pg_get_serial_sequence('cqrs_events', 'id'), 10004)",
        "mysql" => "ALTER TABLE cqrs_events AUTO_INCREMENT = 10004",
        _ => "UPDATE sqlite_sequence SET seq = 10004 WHERE name = 'cqrs_events'",
    })
    .await;
    app.command_bus().dispatch(Count(vec![5])).await.unwrap();
    drain(&app).await;
    assert_eq!(
        (db.effects().await, db.numbers("SELECT position FROM cqrs_events ORDER BY id").await),
        (vec![1, 2, 3, 4, 5], vec![1, 2, 3, 4, 5])
    );
}

async fn an_append_just_before_a_kill_is_projected_and_the_console_shows_it() {
    let db = TestDb::new().await;
    db.execute(BALANCES).await;
    let shop = db.shop("doctrine://default");
    shop.touch("die after the commit");
    assert_eq!(shop.run("dispatch Deposit [1,7]").code, None);
    assert_has(
        shop.ok("projections status"),
        &["PROJECTION  POSITION  BEHIND  STATE\nbalances    0         1       behind"],
    );
    shop.ok("consume --until-empty --no-projections");
    assert_eq!(shop.json("projections status")["projections"][0]["behind"], 1);
    shop.ok("consume --until-empty --projections balances");
    assert_eq!(db.numbers("SELECT total FROM balances").await, [7]);

    db.execute("DROP TABLE balances").await;
    shop.ok("dispatch Deposit [1,8]");
    assert_eq!(shop.run("consume --until-empty").code, Some(1));
    assert_has(
        shop.ok("projections status"),
        &["times: it fails at event 2 of the stream `account/1`"],
    );
    let misspelt = shop.run("projections rebuild balanses");
    assert!(
        misspelt.code == Some(2) && misspelt.err.contains("did you mean `balances`"),
        "{misspelt:?}"
    );
}

const BALANCES: &str = "CREATE TABLE balances (account BIGINT PRIMARY KEY, total BIGINT NOT NULL)";

async fn two_thousand_deposits_survive_random_kills_and_a_new_projection() {
    let db = TestDb::new().await;
    db.execute(BALANCES).await;
    let shop = db.shop("doctrine://default");
    shop.ok("setup-transports");
    let reported =
        || -> BTreeSet<i64> { shop.handled().iter().map(|line| line.parse().unwrap()).collect() };
    let (random, has_projection) = (Mutex::new(seeded()), AtomicBool::new(false));
    // Each process gets its own range of amounts, since the deposit that a kill interrupts may or may not commit.
    let start = |run: usize| {
        let mode = if has_projection.load(Ordering::Relaxed) { "and-project" } else { "alone" };
        shop.start(&format!("deposit {} {mode}", 10_000 * (run + 1)))
    };
    let mut processes: Vec<_> = (0..4).map(start).collect();
    for round in 1..=20 {
        test_timeout::restart();
        let mark = 100 * round - random.lock().unwrap().usize(..50) * usize::from(round < 20);
        until(|| shop.handled().len() >= mark);
        has_projection.store(round >= 5, Ordering::Relaxed);
        processes[random.lock().unwrap().usize(..4)] = start(3 + round);
    }
    db.until_count("cqrs_projections WHERE position > 0", |count| count == 1).await;
    drop(processes);
    test_timeout::restart();
    shop.ok("consume --until-empty");

    let integer = if KIND == "mysql" { "SIGNED" } else { "BIGINT" };
    let amounts = db.numbers(&format!("SELECT CAST(payload AS {integer}) FROM cqrs_events")).await;
    let distinct: BTreeSet<_> = amounts.iter().copied().collect();
    assert!(
        distinct.len() == amounts.len()
            && reported().len() >= 2000
            && reported().is_subset(&distinct)
    );
    assert_eq!(
        db.numbers("SELECT max(version) - count(*) FROM cqrs_events GROUP BY stream_id").await,
        [0; 10]
    );
    let out_of_order = "cqrs_events a JOIN cqrs_events b ON b.aggregate = a.aggregate AND b.stream_id = a.stream_id AND b.version = a.version + 1 WHERE b.position <= a.position";
    assert_eq!(db.count(out_of_order).await, 0);

    let expected: Vec<i64> = (0..10)
        .map(|account| amounts.iter().filter(|amount| *amount % 10 == account).sum())
        .collect();
    assert_eq!(db.numbers("SELECT total FROM balances ORDER BY account").await, expected);
    db.execute("UPDATE balances SET total = -1").await;
    assert_eq!(shop.ok("projections rebuild balances"), "Rebuilt `balances`.\n");
    assert_eq!(db.numbers("SELECT total FROM balances ORDER BY account").await, expected);
}

cases![
    a_late_commit_is_seen_and_a_late_rollback_stalls_nothing,
    a_projection_spans_aggregates_and_keeps_no_write_of_an_event_that_fails,
    an_append_just_before_a_kill_is_projected_and_the_console_shows_it,
    two_thousand_deposits_survive_random_kills_and_a_new_projection,
];

mod own_server {
    use super::{cases, projections_go_on_after_a_restore_and_a_jump_of_the_sequence};

    cases![projections_go_on_after_a_restore_and_a_jump_of_the_sequence];
}
