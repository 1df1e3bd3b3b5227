//! Conflicts and deduplication on PostgreSQL at the isolation levels repeatable read and serializable.

use std::sync::Arc;

use futures_util::future::join_all;
use tokio::sync::Barrier;

use crate::db::postgres::fixture::*;

/// A barrier at which a command waits for the others in its first run, but not in its retries.
struct Meeting(Arc<Barrier>, std::sync::atomic::AtomicBool);

impl Meeting {
    fn of<const N: usize>() -> [Self; N] {
        let barrier = Arc::new(Barrier::new(N));
        [(); N].map(|()| Self(Arc::clone(&barrier), false.into()))
    }

    async fn wait(&self) {
        if !self.1.swap(true, std::sync::atomic::Ordering::SeqCst) {
            self.0.wait().await;
        }
    }
}

/// Reads how many effects there are, and writes that number. Two at once collide only at the commit.
#[derive(Command)]
#[command(error = anyhow::Error)]
struct TakeNumber(Meeting);

#[command_handler(declared, retry_on_conflict = 100)]
async fn take_number(TakeNumber(meeting): &TakeNumber, tx: Tx<Db>) -> anyhow::Result<()> {
    sqlx::query("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE").execute(&tx).await?;
    write(&tx, read(&tx).await?.len() as i64).await?;
    meeting.wait().await;
    Ok(())
}

/// Locks two rows in this order. Its handler's error is a string, without the database's error as its cause.
#[derive(Command)]
#[command(error = String)]
struct Lock([i64; 2], Meeting);

#[command_handler(declared, retry_on_conflict = 3)]
async fn lock(Lock(rows, meeting): &Lock, tx: Tx<Db>) -> Result<(), String> {
    for row in rows {
        let lock = sqlx::query("SELECT n FROM effects WHERE n = $1 FOR UPDATE").bind(row);
        lock.execute(&tx).await.map_err(|_| "no".to_owned())?;
        meeting.wait().await;
    }
    Ok(())
}

/// Like `Lock`, on the driver's connection, where only the handler's error tells of the deadlock.
#[derive(Command)]
#[command(error = anyhow::Error)]
struct LockOnConnection([i64; 2], Meeting);

#[command_handler(declared, retry_on_conflict = 3)]
async fn lock_on_connection(command: &LockOnConnection, tx: Tx<Db>) -> anyhow::Result<()> {
    let mut connection = tx.connection().await?;
    for row in command.0 {
        let lock = sqlx::query("SELECT n FROM effects WHERE n = $1 FOR UPDATE").bind(row);
        anyhow::Context::context(lock.execute(&mut *connection).await, "cannot lock")?;
        command.1.wait().await;
    }
    Ok(())
}

async fn a_serialization_failure_at_the_commit_is_a_conflict() {
    let db = TestDb::new().await;
    let (app, _) = db.app(builder!());
    let all =
        join_all(Meeting::of::<4>().map(|meeting| app.command_bus().dispatch(TakeNumber(meeting))));
    all.await.into_iter().for_each(Result::unwrap);
    assert_eq!(db.effects().await, [0, 1, 2, 3]);
}

async fn a_deadlock_in_the_handlers_own_statement_is_a_conflict() {
    let db = TestDb::new().await;
    db.execute("INSERT INTO effects VALUES (1), (2)").await;
    let ((app, _), [one, two]) = (db.app(builder!()), Meeting::of());
    let both = join_all(
        [Lock([1, 2], one), Lock([2, 1], two)].map(|lock| app.command_bus().dispatch(lock)),
    );
    assert!(both.await.iter().all(Result::is_ok));
    let [one, two] = Meeting::of();
    let locks = [LockOnConnection([1, 2], one), LockOnConnection([2, 1], two)];
    let both = join_all(locks.map(|lock| app.command_bus().dispatch(lock)));
    both.await.into_iter().for_each(Result::unwrap);
}

#[as_message(transport = "async", deduplicate = 0)]
#[derive(Serialize, Deserialize)]
struct Reindex(u32);

#[command_handler]
fn reindex(Reindex(key): Reindex, trace: &Trace) {
    trace.note(key);
}

struct Edit(u32, Meeting);

#[command_handler]
async fn edit(Edit(number, meeting): Edit, tx: Tx<Db>) -> anyhow::Result<()> {
    sqlx::query("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ").execute(&tx).await?;
    write(&tx, number.into()).await?;
    meeting.wait().await;
    for key in [number, 100, 200 + number] {
        command_bus().dispatch(Reindex(key)).await?;
    }
    Ok(())
}

async fn at_repeatable_read_only_the_duplicate_of_a_message_is_dropped() {
    let db = TestDb::new().await;
    let (app, trace) = db.app(builder!());
    let edits = (1..).zip(Meeting::of::<4>()).map(|(number, meeting)| Edit(number, meeting));
    join_all(edits.map(|edit| app.command_bus().dispatch(edit)))
        .await
        .into_iter()
        .for_each(Result::unwrap);
    assert_eq!(
        (db.effects().await, drain(&app).await.handled(), trace.count("100")),
        (vec![1, 2, 3, 4], 9, 1)
    );
}

cases![
    a_serialization_failure_at_the_commit_is_a_conflict,
    a_deadlock_in_the_handlers_own_statement_is_a_conflict,
    at_repeatable_read_only_the_duplicate_of_a_message_is_dropped
];
