//! A handler that writes with SeaORM, in its unit's transaction.

use cqrs_core::prelude::*;
use sea_orm::{TransactionSession, TransactionTrait};
use serde::{Deserialize, Serialize};

use super::Db;
use crate::dying::die;
use crate::effect;

/// Writes its number, and queues an `Echo` of the opposite. For a multiple of 10 it then fails.
#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Echo(i64);

#[command_handler]
async fn echo(Echo(number): Echo, tx: Tx<Db>) -> anyhow::Result<()> {
    let savepoint = tx.begin().await?;
    effect::insert(&savepoint, number).await?;
    savepoint.commit().await?;
    if number > 0 {
        command_bus().dispatch(Echo(-number)).await?;
        anyhow::ensure!(number % 10 != 0, Unrecoverable::new("a multiple of 10"));
    }
    die("die before the commit");
    Ok(())
}
