//! SeaORM's queries in a unit's transaction, and messages in SeaORM's own transactions.

use futures_util::future::{BoxFuture, try_join};
use futures_util::{TryFutureExt, TryStreamExt};
use sea_orm::{
    ConnectionTrait, DatabaseConnection, DbErr, EntityTrait, IsolationLevel, QueryOrder,
    TransactionSession, TransactionTrait,
};

use super::*;
use crate::transaction::effect::{self, insert};
use crate::transaction::own_transactions;

struct Run(for<'a> fn(&'a Tx<Db>) -> BoxFuture<'a, anyhow::Result<()>>);

#[command_handler]
async fn run(Run(body): Run, tx: Tx<Db>) -> anyhow::Result<()> {
    body(&tx).await
}

async fn in_savepoint(tx: &Tx<Db>, number: i64) -> Result<(), DbErr> {
    let savepoint = tx.begin().await?;
    insert(&savepoint, number).await?;
    tokio::task::yield_now().await;
    savepoint.commit().await
}

async fn work(tx: &Tx<Db>) -> anyhow::Result<()> {
    assert_eq!(insert(tx, 1).await?.n, 1);
    write(tx, 2).await?;

    let outer = tx.begin().await?;
    insert(&outer, 3).await?;
    let inner = outer.begin().await?;
    insert(&inner, -1).await?;
    assert_has(insert(&outer, -2).await.unwrap_err(), &["commit it first"]);
    inner.rollback().await?;
    assert_has(insert(tx, -2).await.unwrap_err(), &["commit it first"]);
    outer.commit().await?;

    let failed = tx.transaction(|savepoint| {
        Box::pin(async move {
            insert(savepoint, -3).await?;
            savepoint.execute_unprepared("SELECT * FROM missing").await
        })
    });
    assert_has(failed.await.unwrap_err(), &["missing"]);
    try_join(in_savepoint(tx, 4), in_savepoint(tx, 5)).await?;
    try_join(insert(tx, 6), read(tx).map_err(|error| DbErr::Custom(error.to_string()))).await?;
    let stricter = tx.begin_with_config(Some(IsolationLevel::Serializable), None).await;
    assert_has(stricter.unwrap_err(), &["set those for the app's pool"]);

    let all = || effect::Entity::find().order_by_asc(effect::Column::N);
    let streamed: Vec<_> = all().stream(tx).await?.try_collect().await?;
    assert_eq!((streamed.len(), &streamed), (6, &all().all(tx).await?));
    assert_eq!(effect::Entity::delete_by_id(6).exec(tx).await?.rows_affected, 1);
    assert_eq!(effect::Entity::find_by_id(6).one(tx).await?, None);
    Ok(())
}

async fn its_queries_and_savepoints_commit_or_roll_back_with_the_unit() {
    let db = TestDb::new().await;
    let (app, _) = db.app(builder!());
    let failing = Run(|tx| Box::pin(async { work(tx).await.and(Err(anyhow::anyhow!("no"))) }));
    assert_eq!(app.command_bus().dispatch(failing).await.unwrap_err().to_string(), "no");
    assert_eq!(db.count("effects").await, 0);
    app.command_bus().dispatch(Run(|tx| Box::pin(work(tx)))).await.unwrap();
    assert_eq!(db.effects().await, [1, 2, 3, 4, 5]);
}

async fn messages_join_a_transaction_that_sea_orm_has_begun() {
    let file = QueueFile::new();
    for transport in ["doctrine://default".to_owned(), file.dsn("")] {
        let db = TestDb::new().await;
        let (app, trace) = db.app(own_transactions::builder(&transport));
        let orm = DatabaseConnection::from(db.pool.clone());
        for commits in [false, true] {
            let own = orm.begin().await.unwrap();
            own_transactions::send_each_kind(&app, &own).await;
            if commits { own.commit().await } else { own.rollback().await }.unwrap();
        }
        own_transactions::assert_each_kind_arrives_once(&app, &trace).await;
    }
}

async fn under_kills_each_write_is_made_once_and_no_message_is_without_its_write() {
    kills::each_write_is_made_once_and_no_message_is_without_its_write(&format!("orm::{KIND}"))
        .await;
}

cases![
    its_queries_and_savepoints_commit_or_roll_back_with_the_unit,
    messages_join_a_transaction_that_sea_orm_has_begun,
    under_kills_each_write_is_made_once_and_no_message_is_without_its_write,
];
