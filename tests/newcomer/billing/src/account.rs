//! The event-sourced aggregate, and the queued command that changes it.

use contracts::Charge;
use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};
use sqlx::Postgres;

use crate::rates;

const CREDIT_LIMIT: i64 = 10_000;

#[derive(Default)]
pub struct Account {
    owed: i64,
}

#[as_message(name = "billing.account")]
#[derive(Event, Serialize, Deserialize)]
pub enum AccountEvent {
    Charged { cents: i64 },
}

impl Aggregate for Account {
    const NAME: &'static str = "account";
    type Event = AccountEvent;

    fn apply(&mut self, event: &AccountEvent) {
        match event {
            AccountEvent::Charged { cents } => self.owed += cents,
        }
    }
}

/// Fails until the currency has a rate.
#[command_handler(declared, retry_on_conflict = 10, max_retries = 1, retry_delay = "50ms")]
async fn charge(
    command: &Charge,
    accounts: Repository<Account>,
    tx: Tx<Postgres>,
) -> anyhow::Result<()> {
    let cents = command.cents * rates::find(&command.currency, &tx).await?;
    let mut account = accounts.load_or_default(&command.account).await?;
    anyhow::ensure!(account.owed + cents <= CREDIT_LIMIT, "over the credit limit");
    account.apply(AccountEvent::Charged { cents });
    accounts.save(&mut account).await?;
    println!("charged {} {cents}", command.account);
    Ok(())
}
