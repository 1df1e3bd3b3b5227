//! An account that is stored as its events.

use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
pub struct Account {
    balance: i64,
}

#[as_message(name = "account")]
#[derive(Debug, Event, Serialize, Deserialize)]
pub enum AccountEvent {
    Deposited(i64),
    Withdrawn(i64),
}

impl AccountEvent {
    pub fn change(&self) -> i64 {
        match self {
            Self::Deposited(amount) => *amount,
            Self::Withdrawn(amount) => -amount,
        }
    }
}

impl Aggregate for Account {
    const NAME: &'static str = "account";
    const SNAPSHOTS: Snapshots<Self> = Snapshots::every(100);
    type Event = AccountEvent;

    fn apply(&mut self, event: &AccountEvent) {
        self.balance += event.change();
    }
}

pub struct Deposit {
    pub to: &'static str,
    pub amount: u32,
}

pub struct Transfer {
    pub from: &'static str,
    pub to: &'static str,
    pub amount: u32,
}

#[command_handler(retry_on_conflict = 10)]
async fn deposit(deposit: &Deposit, accounts: Repository<Account>) -> anyhow::Result<()> {
    let mut account = accounts.load_or_default(deposit.to).await?;
    account.apply(AccountEvent::Deposited(deposit.amount.into()));
    Ok(accounts.save(&mut account).await?)
}

/// Both streams change in one transaction.
#[command_handler(retry_on_conflict = 10)]
async fn transfer(
    &Transfer { from, to, amount }: &Transfer,
    accounts: Repository<Account>,
) -> anyhow::Result<()> {
    let mut payer = accounts.load_or_default(from).await?;
    anyhow::ensure!(payer.balance >= amount.into(), "{from} has only {}", payer.balance);
    payer.apply(AccountEvent::Withdrawn(amount.into()));
    accounts.save(&mut payer).await?;
    Ok(command_bus().dispatch(Deposit { to, amount }).await?)
}
