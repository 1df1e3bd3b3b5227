//! Databases that earlier releases wrote can be opened: a SQLite file, and dumps of PostgreSQL and MariaDB.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use cqrs_core::jobs::{FairnessKey, JobState, Replace};

use super::program::{self, READ, YEARS, letter};
use crate::support::*;

#[derive(Default, Serialize, Deserialize)]
struct Account {
    balance: i64,
    /// The events that have been applied since the snapshot.
    #[serde(skip)]
    replayed: u32,
}

#[as_message(name = "account")]
#[derive(Event, Serialize, Deserialize)]
enum AccountEvent {
    Deposited(i64),
}

impl Aggregate for Account {
    const NAME: &'static str = "account";
    const SNAPSHOTS: Snapshots<Self> = Snapshots::every(3);
    type Event = AccountEvent;

    fn apply(&mut self, AccountEvent::Deposited(amount): &AccountEvent) {
        (self.balance, self.replayed) = (self.balance + amount, self.replayed + 1);
    }
}

#[as_message(name = "deposit")]
#[derive(Serialize, Deserialize)]
struct Deposit(i64);

#[command_handler]
async fn deposit(Deposit(amount): Deposit, accounts: Repository<Account>) -> anyhow::Result<()> {
    let mut account = accounts.load_or_default("a").await?;
    account.apply(AccountEvent::Deposited(amount));
    accounts.save(&mut account).await?;
    if amount == 8 {
        command_bus().dispatch_with(letter("outbox"), Via::new("far")).await?;
    }
    Ok(())
}

struct Look;

#[query_handler]
async fn look(_: Look, accounts: Repository<Account>) -> anyhow::Result<(i64, u32, u64)> {
    let account = accounts.load_or_default("a").await?;
    Ok((account.balance, account.replayed, account.version()))
}

#[projection(name = "deposits")]
fn project(event: &Stored<AccountEvent>, trace: &Trace) {
    trace.note(format!("projected {}", event.position()));
}

#[derive(Event)]
struct DayEnded;

#[scheduled(every = "1d", name = "daily")]
fn daily() -> DayEnded {
    DayEnded
}

fn day(number: u32) -> std::time::SystemTime {
    UNIX_EPOCH + number * Duration::from_secs(86_400)
}

/// Without a file in `far`, the transport `far` cannot be reached, so its messages stay in the outbox.
fn open(database: &Database, far: Option<&QueueFile>, today: u32) -> (App, Trace) {
    let builder = App::builder()
        .only_modules(["it::formats"])
        .transport("async", "doctrine://default?max_retries=0")
        .transport("far", far.map_or("sqlite:///missing/far.db".into(), |file| file.dsn("")));
    let (builder, dsn) = (builder.clock(move || day(today)), database.dsn(""));
    traced(match dsn.split(':').next().unwrap() {
        "sqlite" => builder.database(sqlx::SqlitePool::connect_lazy(&dsn).unwrap()),
        #[cfg(feature = "postgres")]
        "postgres" => builder.database(sqlx::PgPool::connect_lazy(&dsn).unwrap()),
        #[cfg(feature = "mysql")]
        "mysql" => builder.database(sqlx::MySqlPool::connect_lazy(&dsn).unwrap()),
        other => unreachable!("{other} is not built"),
    })
}

async fn write(kind: &str, path: &Path) {
    let (database, far) = (Database::new(kind).await, QueueFile::new());
    drain(&open(&database, Some(&far), 1).0).await;
    let (app, _) = open(&database, Some(&far), 2);
    // With an ordering key, each deposit leaves a row in the inbox.
    for amount in [1, 2, 4] {
        app.command_bus()
            .dispatch_with(Deposit(amount), (Via::new("async"), OrderingKey::new("a")))
            .await
            .unwrap();
    }
    program::fill(&app, YEARS).await;
    for text in ["turn 1", "turn 2"] {
        let once = Deduplicate::new(text).ttl(YEARS);
        app.command_bus()
            .dispatch_with(
                letter(text),
                (OrderingKey::new("line"), once, Delay(Duration::from_millis(1))),
            )
            .await
            .unwrap();
    }
    open(&database, None, 2).0.command_bus().dispatch(Deposit(8)).await.unwrap();
    database.dump(path).await;
}

async fn opens(kind: &str, file: &str) {
    for fixture in super::fixtures(file, async |path| write(kind, path).await).await {
        let (database, far) = (Database::new(kind).await, QueueFile::new());
        database.restore(&fixture);
        let (app, trace) = open(&database, Some(&far), 2);
        let bus = app.command_bus();
        assert_eq!(app.query_bus().ask(Look).await.unwrap(), (15, 1, 4));
        assert_eq!(app.schedules().await.unwrap()[0].last_run(), Some(day(2)));
        assert!(
            bus.dispatch_tracked(letter("twin"), Deduplicate::new("turn 1"))
                .await
                .unwrap()
                .is_duplicate()
        );
        bus.dispatch_with(letter("turn 3"), OrderingKey::new("line")).await.unwrap();

        let mut lines = program::work_off(&app, &trace, 7).await;
        app.worker().transports(["far"]).until_empty().run().await.unwrap();
        lines.extend(trace.take());
        let turns: Vec<_> = lines.extract_if(.., |line| line.starts_with("turn")).collect();
        assert_eq!(turns, [1, 2, 3].map(|turn| format!("turn {turn} 4321 for nobody, attempt 1")));
        lines.sort();
        assert_eq!(
            lines,
            [READ[0], READ[1], "outbox 4321 for nobody, attempt 1", "projected 4", READ[2]]
        );

        bus.dispatch(Deposit(16)).await.unwrap();
        assert_eq!(app.query_bus().ask(Look).await.unwrap(), (31, 2, 5));
        let counts = app.transport("async").unwrap().counts().await.unwrap();
        assert_eq!([counts.ready, counts.delayed, counts.in_flight, counts.failed], [0, 1, 0, 0]);

        // The tables of jobs come with their first use, and the queue's table serves as it is.
        let stamps = (Via::new("async"), Replace::new("a"), FairnessKey::new("a"));
        let job = bus.start_with(Deposit(32), stamps).await.unwrap();
        app.worker().transports(["async"]).limit(1).run().await.unwrap();
        assert_eq!(job.status().await.unwrap().state(), JobState::Succeeded);
    }
}

#[tokio::test]
async fn sqlite() {
    opens("sqlite", "sqlite.db").await;
}

#[cfg(feature = "postgres")]
#[tokio::test]
#[ignore = "needs a server; use tests/run"]
async fn postgres() {
    opens("postgres", "postgres.sql").await;
}

#[cfg(feature = "mysql")]
#[tokio::test]
#[ignore = "needs a server; use tests/run"]
async fn mysql() {
    opens("mysql", "mysql.sql").await;
}
