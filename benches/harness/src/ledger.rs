//! The steps on an event store, whose aggregates are accounts.

use std::time::Instant;

use anyhow::{Result, bail, ensure};
use tokio::task::JoinSet;

use crate::{Figures, Order, rate};

/// Each account gets this many commands.
const DEPOSITS: u64 = 20;
const CALLERS: u64 = 8;
const LOADS: u64 = 20;

pub trait Ledger: Clone + Send + 'static {
    /// One command, which loads the account and adds `events` deposits of 1.
    fn deposit(&self, account: String, events: u64) -> impl Future<Output = Result<()>> + Send;

    /// Loads the account.
    fn balance(&self, account: String) -> impl Future<Output = Result<u64>>;
}

pub async fn run_ledger(ledger: impl Ledger, order: &Order) -> Result<Figures> {
    ledger.deposit("warm-up".to_owned(), 1).await?;
    match order.step.as_str() {
        "commands" => commands(ledger, order.count / DEPOSITS, 1).await,
        "commands-8" => commands(ledger, order.count / DEPOSITS, CALLERS).await,
        "load" => load(ledger, order.count).await,
        other => bail!("an event store has no step `{other}`"),
    }
}

async fn commands(ledger: impl Ledger, accounts: u64, callers: u64) -> Result<Figures> {
    let (mut tasks, started): (JoinSet<Result<()>>, Instant) = (JoinSet::new(), Instant::now());
    for first in 0..callers {
        let (ledger, own) = (ledger.clone(), (first..accounts).step_by(callers as usize));
        tasks.spawn(async move {
            for account in (0..DEPOSITS).flat_map(|_| own.clone()) {
                ledger.deposit(account.to_string(), 1).await?;
            }
            Ok(())
        });
    }
    tasks.join_all().await.into_iter().collect::<Result<()>>()?;
    let figures = rate(accounts * DEPOSITS, started.elapsed());
    for account in 0..accounts {
        ensure!(ledger.balance(account.to_string()).await? == DEPOSITS, "a deposit is missing");
    }
    Ok(figures)
}

/// The rate is in events.
async fn load(ledger: impl Ledger, events: u64) -> Result<Figures> {
    ledger.deposit("long".to_owned(), events).await?;
    let started = Instant::now();
    for _ in 0..LOADS {
        ensure!(ledger.balance("long".to_owned()).await? == events, "an event is missing");
    }
    Ok(rate(LOADS * events, started.elapsed()))
}
