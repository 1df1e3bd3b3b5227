//! The table lock that MariaDB takes for `INSERT .. SELECT` into a table with an `AUTO_INCREMENT` column.

use sqlx::Acquire;

use super::fixture::*;

/// Waits until an insert has added one of `rows`, which it need not have committed, and returns its id.
async fn until_inserted(pool: &Pool<Db>, rows: &str) -> i64 {
    let mut connection = pool.acquire().await.unwrap().detach();
    let dirty = "SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED";
    sqlx::raw_sql(dirty).execute(&mut connection).await.unwrap();
    loop {
        let select = sqlx::query_scalar(AssertSqlSafe(format!("SELECT id FROM {rows} LIMIT 1")));
        match select.fetch_optional(&mut connection).await.unwrap() {
            Some(id) => return id,
            None => tokio::time::sleep(Duration::from_millis(5)).await,
        }
    }
}

#[as_message(transport = "async", ordering_key = 0)]
#[derive(Serialize, Deserialize)]
struct Keyed(u32);

#[command_handler]
fn keyed(_: Keyed) {}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Plain;

#[command_handler]
fn plain(_: Plain) {}

async fn a_keyed_send_that_waits_for_a_lock_holds_up_no_other_sender() {
    let db = TestDb::new().await;
    let (app, _) = db.app(builder!());
    // The sends of one app would share a transaction.
    let (other, _) = db.app(builder!());
    other.command_bus().dispatch(Plain).await.unwrap();
    // A gap lock behind a first wake-up marker blocks the marker of the keyed send, and no message.
    let first = i64::MIN;
    db.execute(&format!(
        "INSERT INTO cqrs_messages (queue, state, due_at, headers, body) SELECT queue, 4, {first}, '', '' FROM cqrs_messages"
    ))
    .await;
    let mut gate = db.pool.begin().await.unwrap();
    let lock = format!(
        "SELECT id FROM cqrs_messages FORCE INDEX (due) WHERE queue = 'default' AND state = 4 AND due_at > {first} FOR UPDATE"
    );
    sqlx::raw_sql(AssertSqlSafe(lock)).execute(&mut *gate).await.unwrap();

    let other_sender = async {
        let marker =
            format!("cqrs_messages FORCE INDEX (PRIMARY) WHERE state = 4 AND due_at > {first}");
        // The keyed send gives up after a second, and tries again with a new marker. A plain send has to
        // get through during one such try.
        for sent in 1.. {
            assert!(sent <= 8, "each plain send has waited for the keyed one");
            let waiting = until_inserted(&db.pool, &marker).await;
            other.command_bus().dispatch(Plain).await.unwrap();
            if until_inserted(&db.pool, &marker).await == waiting {
                break;
            }
        }
        assert_eq!(db.count(&marker).await, 0, "the keyed send has not waited");
        gate.commit().await.unwrap();
    };
    tokio::join!(app.command_bus().dispatch(Keyed(1)), other_sender).0.unwrap();
    assert_eq!(db.count("cqrs_messages WHERE state = 4").await, 2);
}

/// Locks the second source row, and adds a copy once another transaction has copied the first.
#[derive(Command)]
#[command(error = anyhow::Error)]
struct Collide(Pool<Db>);

#[command_handler(declared, retry_on_conflict = 3)]
async fn collide(Collide(pool): &Collide, tx: Tx<Db>, trace: &Trace) -> anyhow::Result<()> {
    sqlx::query("SELECT n FROM sources WHERE n = 2 FOR UPDATE").execute(&tx).await?;
    trace.note("locked");
    until_inserted(pool, "copies").await;
    sqlx::query("INSERT INTO copies (n) VALUES (3)").execute(&tx).await?;
    Ok(())
}

async fn a_deadlock_over_the_table_lock_is_a_conflict() {
    let db = TestDb::new().await;
    db.execute(
        "CREATE TABLE sources (n INT PRIMARY KEY); INSERT INTO sources VALUES (1), (2);
         CREATE TABLE copies (id BIGINT AUTO_INCREMENT PRIMARY KEY, n INT)",
    )
    .await;
    let (app, trace) = db.app(builder!());
    let copy = async {
        trace.wait_for("locked").await;
        let mut connection = db.pool.acquire().await.unwrap();
        let mut tx = connection.begin().await.unwrap();
        // The transaction that has written less is the victim.
        let writes = "INSERT INTO effects VALUES (0);".repeat(50);
        let script = writes + "INSERT INTO copies (n) SELECT n FROM sources ORDER BY n FOR UPDATE";
        sqlx::raw_sql(AssertSqlSafe(script)).execute(&mut *tx).await.unwrap();
        tx.commit().await.unwrap();
    };
    tokio::join!(app.command_bus().dispatch(Collide(db.pool.clone())), copy).0.unwrap();
    assert_eq!(db.numbers("SELECT CAST(n AS SIGNED) FROM copies ORDER BY n").await, [1, 2, 3]);
}

cases![
    a_keyed_send_that_waits_for_a_lock_holds_up_no_other_sender,
    a_deadlock_over_the_table_lock_is_a_conflict
];
