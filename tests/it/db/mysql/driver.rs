//! sqlx's `query!` macro with a `Tx` on MySQL.

use super::fixture::*;

struct Checked;

#[command_handler]
async fn checked(_: Checked, tx: Tx<Db>) -> sqlx::Result<i64> {
    write(&tx, 5).await?;
    Ok(sqlx::query!("SELECT n FROM effects WHERE n > ?", 0_i64).fetch_one(&tx).await?.n)
}

async fn a_query_that_was_checked_at_compile_time_runs_in_the_transaction() {
    let db = TestDb::new().await;
    assert_eq!(db.app(builder!()).0.command_bus().dispatch(Checked).await.unwrap(), 5);
}

cases![a_query_that_was_checked_at_compile_time_runs_in_the_transaction];
