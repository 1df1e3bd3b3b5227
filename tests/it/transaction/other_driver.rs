//! The outbox and the inbox in transactions of tokio-postgres.

#[path = "../../ledger/postgres_adapter.rs"]
mod adapter;

use std::error::Error;

use cqrs_core::external::Inbox;

use self::adapter::{Own, connect};
use super::*;
use crate::transaction::own_transactions::{self, Note};

struct Dsn(String);

/// Writes `number` in a transaction of its own, unless the inbox knows the delivery.
async fn write_once(
    dsn: &Dsn,
    inbox: &Inbox,
    of: Option<&Context>,
    number: i64,
) -> anyhow::Result<()> {
    let mut client = connect(&dsn.0).await?;
    let own = client.transaction().await?;
    let is_first = match of {
        Some(context) => inbox.record_for(context, Own(&own)).await?,
        None => inbox.record(Own(&own)).await?,
    };
    if is_first {
        own.execute("INSERT INTO effects VALUES ($1)", &[&number]).await?;
    }
    Ok(own.commit().await?)
}

#[as_message(transport = "async")]
#[derive(Event, Serialize, Deserialize)]
struct Paid;

/// Fails once after its own commit. It writes through `Tx` too.
#[event_subscriber]
async fn first(
    _: &Paid,
    inbox: Inbox,
    dsn: &Dsn,
    tx: Tx<Db>,
    context: Context,
) -> anyhow::Result<()> {
    write(&tx, 1).await?;
    write_once(dsn, &inbox, None, 2).await?;
    anyhow::ensure!(context.attempt() > 1, "not at first");
    Ok(())
}

#[event_subscriber]
async fn second(_: &Paid, inbox: Inbox, dsn: &Dsn) -> anyhow::Result<()> {
    assert_has(command_bus().dispatch(Nested).await.unwrap_err(), &["no delivery of its own"]);
    write_once(dsn, &inbox, None, 3).await
}

struct Nested;

#[command_handler]
async fn nested(_: Nested, inbox: Inbox, dsn: &Dsn) -> anyhow::Result<()> {
    write_once(dsn, &inbox, None, 0).await
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Index(i64);

#[command_handler]
async fn index(batch: Batch<Index>, inbox: Inbox, dsn: &Dsn) -> anyhow::Result<()> {
    assert_has(write_once(dsn, &inbox, None, -1).await.unwrap_err(), &["`record_for("]);
    for at in 0..batch.len() {
        write_once(dsn, &inbox, Some(batch.context(at)), batch[at].0).await?;
    }
    Ok(())
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Doomed;

#[command_handler(max_retries = 0)]
fn doomed(_: Doomed) -> Result<(), &'static str> {
    Err("no")
}

/// The second call stands for a run after a crash.
#[cqrs_core::jobs::failure_handler]
async fn refund(_: cqrs_core::jobs::Failed<Doomed>, inbox: Inbox, dsn: &Dsn) -> anyhow::Result<()> {
    write_once(dsn, &inbox, None, 6).await?;
    write_once(dsn, &inbox, None, 6).await
}

async fn db_and_dsn() -> (TestDb, Dsn) {
    let db = TestDb::new().await;
    let dsn = Dsn(db.database.dsn(""));
    (db, dsn)
}

async fn each_handler_writes_once_for_messages_that_come_twice() {
    let ((db, dsn), file) = (db_and_dsn().await, QueueFile::new());
    let (app, _) = db.app(builder!().provide(dsn).transport("async", file.dsn("retry_delay=0")));
    app.event_bus().publish(Paid).await.unwrap();
    app.command_bus().dispatch_all([Index(4), Index(5)]).await.unwrap();
    file.execute("INSERT INTO cqrs_messages (queue, headers, body) SELECT queue, headers, body FROM cqrs_messages").await;
    assert_eq!(drain(&app).await.handled(), 6);
    app.command_bus().dispatch(Doomed).await.unwrap();
    drain(&app).await;
    // A dispatch is no delivery, so each has its effect.
    app.command_bus().dispatch_all([Nested, Nested]).await.unwrap();
    assert_eq!(db.effects().await, [0, 0, 1, 2, 3, 4, 5, 6]);
}

async fn messages_are_sent_if_and_when_the_transaction_commits() {
    let file = QueueFile::new();
    for transport in ["doctrine://default".to_owned(), file.dsn("")] {
        let (db, dsn) = db_and_dsn().await;
        let (app, trace) = db.app(own_transactions::builder(&transport));
        let mut client = connect(&dsn.0).await.unwrap();
        for commits in [false, true] {
            let own = client.transaction().await.unwrap();
            own_transactions::send_each_kind(&app, Own(&own)).await;
            if commits { own.commit().await } else { own.rollback().await }.unwrap();
        }
        own_transactions::assert_each_kind_arrives_once(&app, &trace).await;
    }
}

async fn errors_keep_the_drivers_own_and_name_a_missing_database() {
    let (db, dsn) = db_and_dsn().await;
    let mut client = connect(&dsn.0).await.unwrap();
    let own = client.build_transaction().read_only(true).start().await.unwrap();
    let send = async |app: App| {
        app.command_bus().dispatch_through(Own(&own), Note(String::new()), ()).await.unwrap_err()
    };
    let refused = send(db.app(own_transactions::builder("doctrine://default")).0).await;
    assert_has(&refused, &["cannot queue `Note`"]);
    let DispatchError::Bus(refused) = refused else { panic!("{refused}") };
    let cause = refused.inner().and_then(|it| it.downcast_ref::<tokio_postgres::Error>()).unwrap();
    assert_has(cause.source().unwrap(), &["read-only"]);

    let lacking = traced(own_transactions::builder(&QueueFile::new().dsn(""))).0;
    assert_has(send(lacking).await, &["the app has no database"]);
    assert_has(
        faults(builder!().provide(dsn)).join("\n"),
        &["nested` takes `Inbox`, and the app has no database"],
    );
}

async fn under_kills_each_write_is_made_once_and_no_message_is_without_its_write() {
    kills::each_write_is_made_once_and_no_message_is_without_its_write("other_driver").await;
}

cases![
    each_handler_writes_once_for_messages_that_come_twice,
    messages_are_sent_if_and_when_the_transaction_commits,
    errors_keep_the_drivers_own_and_name_a_missing_database,
    under_kills_each_write_is_made_once_and_no_message_is_without_its_write,
];
