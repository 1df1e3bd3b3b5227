//! Event-sourced accounts.

use anyhow::Result;
use bench_harness::Ledger;
use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};
use sqlx::PgPool;

#[derive(Default, Serialize, Deserialize)]
struct Account {
    balance: u64,
}

#[as_message(name = "account")]
#[derive(Event, Serialize, Deserialize)]
enum AccountEvent {
    Deposited { amount: u64 },
}

impl Aggregate for Account {
    const NAME: &'static str = "account";
    type Event = AccountEvent;

    fn apply(&mut self, AccountEvent::Deposited { amount }: &AccountEvent) {
        self.balance += amount;
    }
}

struct Deposit(String, u64);
struct Balance(String);

#[command_handler]
async fn deposit(command: Deposit, accounts: Repository<Account>) -> Result<()> {
    let mut account = accounts.load_or_default(&command.0).await?;
    (0..command.1).for_each(|_| account.apply(AccountEvent::Deposited { amount: 1 }));
    Ok(accounts.save(&mut account).await?)
}

#[query_handler]
async fn balance(query: Balance, accounts: Repository<Account>) -> Result<u64> {
    Ok(accounts.load_or_default(&query.0).await?.balance)
}

#[derive(Clone)]
pub struct Ours;

impl Ours {
    pub async fn open(dsn: &str) -> Result<Self> {
        let pool = PgPool::connect(dsn).await?;
        App::builder().only_modules([module_path!()]).database(pool).install()?;
        Ok(Self)
    }
}

impl Ledger for Ours {
    async fn deposit(&self, account: String, events: u64) -> Result<()> {
        Ok(command_bus().dispatch(Deposit(account, events)).await?)
    }

    async fn balance(&self, account: String) -> Result<u64> {
        Ok(query_bus().ask(Balance(account)).await?)
    }
}
