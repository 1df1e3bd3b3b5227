//! `Tx::connection`: sqlx code that takes the driver's connection, or `impl Acquire`.

use cqrs_core::sqlx::{self, Acquire};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, try_join};

use super::*;

type Connection = <Db as sqlx::Database>::Connection;

async fn insert(connection: &mut Connection, number: i64) -> sqlx::Result<()> {
    let insert = sqlx::query(AssertSqlSafe(format!("INSERT INTO effects VALUES ({number})")));
    insert.execute(connection).await.map(drop)
}

fn insert_in_transaction<'a>(
    db: impl Acquire<'a, Database = Db> + Send + 'a,
    number: i64,
    commits: bool,
) -> BoxFuture<'a, sqlx::Result<()>> {
    Box::pin(async move {
        let mut own = db.begin().await?;
        insert(&mut own, number).await?;
        if commits { own.commit().await } else { Ok(()) }
    })
}

async fn fail(connection: &mut Connection) -> sqlx::Result<()> {
    sqlx::query("SELECT * FROM missing").execute(connection).await.map(drop)
}

type Body = for<'a> fn(&'a Tx<Db>) -> BoxFuture<'a, anyhow::Result<()>>;

struct Run(Body);

#[command_handler]
async fn run(Run(body): Run, tx: Tx<Db>) -> anyhow::Result<()> {
    body(&tx).await
}

macro_rules! run {
    (|$tx:ident| $body:expr) => {
        Run(|$tx| Box::pin(async move { $body }))
    };
}

async fn its_writes_and_its_savepoints_commit_or_roll_back_with_the_unit() {
    let db = TestDb::new().await;
    let (app, _) = db.app(builder!());
    async fn work(tx: &Tx<Db>) -> anyhow::Result<()> {
        write(tx, 1).await?;
        let mut connection = tx.connection().await?;
        insert(&mut connection, 2).await?;
        insert_in_transaction(&mut connection, 3, true).await?;
        insert_in_transaction(&mut *connection, -1, false).await?;
        drop(connection);
        insert_in_transaction(&mut tx.connection().await?, 4, true).await?;
        assert_eq!(read(tx).await?, [1, 2, 3, 4]);
        Ok(insert(&mut *tx.connection().await?, 5).await?)
    }
    let failing = run!(|tx| work(tx).await.and(Err(anyhow::anyhow!("no"))));
    assert_eq!(app.command_bus().dispatch(failing).await.unwrap_err().to_string(), "no");
    assert_eq!(db.count("effects").await, 0);
    app.command_bus().dispatch(run!(|tx| work(tx).await)).await.unwrap();
    assert_eq!(db.effects().await, [1, 2, 3, 4, 5]);
}

async fn nested_commands_take_turns_and_a_failed_one_is_undone() {
    let db = TestDb::new().await;
    let outer = run!(|tx| {
        let bus = command_bus();
        let first =
            run!(|tx| Ok(insert_in_transaction(&mut tx.connection().await?, 1, true).await?));
        let second = run!(|tx| Ok(insert(&mut *tx.connection().await?, 2).await?));
        try_join(bus.dispatch(first), bus.dispatch(second)).await?;
        let failing = run!(|tx| {
            let mut connection = tx.connection().await?;
            insert(&mut connection, -1).await?;
            Ok(fail(&mut connection).await?)
        });
        assert!(bus.dispatch(failing).await.is_err());
        Ok(write(tx, 3).await?)
    });
    db.app(builder!()).0.command_bus().dispatch(outer).await.unwrap();
    assert_eq!(db.effects().await, [1, 2, 3]);
}

async fn an_ignored_error_fails_the_unit_only_where_it_aborts_the_transaction() {
    let db = TestDb::new().await;
    let ignoring = run!(|tx| {
        let mut connection = tx.connection().await?;
        insert(&mut connection, 1).await?;
        assert!(fail(&mut connection).await.is_err());
        Ok(())
    });
    let outcome = db.app(builder!()).0.command_bus().dispatch(ignoring).await;
    if KIND == "postgres" {
        assert_has(outcome.unwrap_err(), &["has aborted the transaction"]);
        assert_eq!(db.count("effects").await, 0);
    } else {
        assert_eq!((outcome.is_ok(), db.effects().await), (true, vec![1]));
    }
}

/// sqlx answers such a `begin` with a rollback of the level around it.
async fn a_begin_that_fails_or_is_cancelled_commits_nothing_on_its_own() {
    let db = TestDb::new().await;
    let (app, _) = db.app(builder!());
    let cancelling = run!(|tx| {
        write(tx, 1).await?;
        let mut connection = tx.connection().await?;
        drop(connection.begin().now_or_never());
        let _ = insert(&mut connection, 2).await;
        anyhow::bail!("no")
    });
    assert!(app.command_bus().dispatch(cancelling).await.is_err());
    assert_eq!(db.count("effects").await, 0);

    if KIND == "postgres" {
        let failing = run!(|tx| {
            write(tx, 1).await?;
            let mut connection = tx.connection().await?;
            assert!(fail(&mut connection).await.is_err() && connection.begin().await.is_err());
            let _ = insert(&mut connection, 2).await;
            Ok(())
        });
        assert_has(app.command_bus().dispatch(failing).await.unwrap_err(), &["`begin()`"]);
        assert_eq!(db.count("effects").await, 0);
    }
}

/// PostgreSQL aborts the transaction at the first error. MySQL ends it, as at a deadlock.
async fn code_that_tries_again_after_the_transaction_has_ended_commits_nothing() {
    if KIND == "sqlite" {
        return;
    }
    let db = TestDb::new().await;
    let pool = sqlx::pool::PoolOptions::<Db>::new().max_connections(1);
    let pool = pool.connect_lazy(&db.database.dsn("")).unwrap();
    let (app, _) = traced(builder!().database(pool));
    let insisting = run!(|tx| {
        let mut connection = tx.connection().await?;
        let end = if KIND == "mysql" { "ROLLBACK" } else { "SELECT * FROM missing" };
        let _ = sqlx::raw_sql(end).execute(&mut *connection).await;
        assert!(insert(&mut connection, 1).await.is_err());
        for _ in 0..8 {
            let _ = insert_in_transaction(&mut connection, 2, true).await;
        }
        Ok(())
    });
    let ended = tokio::spawn(app.command_bus().dispatch(insisting)).await;
    assert!(!matches!(ended, Ok(Ok(()))));
    assert_eq!(db.count("effects").await, 0);

    // A connection that was lent can write again in its next unit.
    for _ in 0..2 {
        let writing = run!(|tx| Ok(insert(&mut *tx.connection().await?, 3).await?));
        app.command_bus().dispatch(writing).await.unwrap();
    }
    assert_eq!(db.effects().await, [3, 3]);
}

async fn using_tx_beside_its_guard_is_an_error_and_no_deadlock() {
    let db = TestDb::new().await;
    let misusing = run!(|tx| {
        let connection = tx.connection().await?;
        let nested = command_bus().dispatch(run!(|tx| Ok(write(tx, -1).await?)));
        for error in [
            write(tx, -1).await.unwrap_err().to_string(),
            tx.connection().await.unwrap_err().to_string(),
            nested.await.unwrap_err().to_string(),
        ] {
            assert_has(error, &["drop its guard first"]);
        }
        drop(connection);
        Ok(write(tx, 1).await?)
    });
    db.app(builder!()).0.command_bus().dispatch(misusing).await.unwrap();
    assert_eq!(db.effects().await, [1]);
}

cases![
    code_that_tries_again_after_the_transaction_has_ended_commits_nothing,
    its_writes_and_its_savepoints_commit_or_roll_back_with_the_unit,
    nested_commands_take_turns_and_a_failed_one_is_undone,
    an_ignored_error_fails_the_unit_only_where_it_aborts_the_transaction,
    a_begin_that_fails_or_is_cancelled_commits_nothing_on_its_own,
    using_tx_beside_its_guard_is_an_error_and_no_deadlock,
];
