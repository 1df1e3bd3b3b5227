//! A handler that writes with tokio-postgres, in a transaction of its own.

use cqrs_core::external::Inbox;
use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

use crate::dying::die;
use crate::postgres_adapter::{Own, connect};

/// Writes its number, and queues an `Echo` of the opposite. For a multiple of 10 it then fails.
#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Echo(i64);

#[command_handler]
async fn echo(Echo(number): Echo, inbox: Inbox) -> anyhow::Result<()> {
    let mut client = connect(&std::env::var("DATABASE")?).await?;
    let transaction = client.transaction().await?;
    if !inbox.record(Own(&transaction)).await? {
        return Ok(());
    }
    transaction.execute("INSERT INTO effects VALUES ($1)", &[&number]).await?;
    if number > 0 {
        command_bus().dispatch_through(Own(&transaction), Echo(-number), ()).await?;
        anyhow::ensure!(number % 10 != 0, Unrecoverable::new("a multiple of 10"));
    }
    die("die before the commit");
    Ok(transaction.commit().await?)
}
