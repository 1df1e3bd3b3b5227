//! Accounts that are stored as their events, and a projection of them in the table `balances`.

use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

use super::Db;
use super::handlers::execute;

#[derive(Default, Serialize, Deserialize)]
struct Account(i64);

#[as_message]
#[derive(Event, Serialize, Deserialize)]
struct Deposited(i64);

impl Aggregate for Account {
    const NAME: &'static str = "account";
    const SNAPSHOTS: Snapshots<Self> = Snapshots::every(10);
    type Event = Deposited;

    fn apply(&mut self, Deposited(amount): &Deposited) {
        self.0 += amount;
    }
}

/// The account, and the amount.
#[as_message]
#[derive(Serialize, Deserialize)]
pub struct Deposit(pub i64, pub i64);

#[command_handler(retry_on_conflict = 100)]
async fn deposit(
    Deposit(id, amount): &Deposit,
    accounts: Repository<Account>,
) -> anyhow::Result<()> {
    let mut account = accounts.load_or_default(id).await?;
    account.apply(Deposited(*amount));
    Ok(accounts.save(&mut account).await?)
}

#[projection(name = "balances")]
async fn balances(event: &Stored<Deposited>, tx: Tx<Db>) -> sqlx::Result<()> {
    let (account, amount) = (event.stream_id(), event.0);
    match event.version() {
        1 => execute(&tx, format!("INSERT INTO balances VALUES ({account}, {amount})")).await,
        _ => {
            execute(
                &tx,
                format!("UPDATE balances SET total = total + {amount} WHERE account = {account}"),
            )
            .await
        }
    }
}

#[projection(name = "balances", reset)]
async fn empty(tx: Tx<Db>) -> sqlx::Result<()> {
    execute(&tx, "DELETE FROM balances".to_owned()).await
}
