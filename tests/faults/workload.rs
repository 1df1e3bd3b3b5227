//! What a feature implements to join the load.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::history::{History, Operation};
use crate::journal::{Answer, Time};
use crate::observer::Observer;

/// One feature's share of the load.
///
/// Senders begin *operations*. Handlers record an *effect* for each step of an operation, through
/// `Tx`. The conductor checks for all loads that an operation which was answered with `Ok` has each
/// of its effects once and in time, and that any other has all or none.
#[async_trait::async_trait]
pub trait Load: Sync {
    fn name(&self) -> &'static str;

    /// The effects of one operation. A load without any is driven by the workers, and is never sent.
    fn steps(&self) -> &'static [&'static str] {
        &[]
    }

    /// Where each worker has to find work if this is the only load.
    fn transports(&self) -> &'static [&'static str] {
        &crate::app::TRANSPORTS
    }

    /// Carries an operation out, in a sender.
    async fn send(&self, _id: Id) -> anyhow::Result<Answer> {
        anyhow::bail!("`{}` has steps, and so needs `send`", self.name())
    }

    /// Whether an operation that has happened may lack this step.
    fn may_skip(&self, _step: &str, _operation: &Operation, _history: &History) -> bool {
        false
    }

    /// What keeps this load from its full pace, besides late effects.
    fn lag(&self, _history: &History, _now: Time) -> Vec<String> {
        Vec::new()
    }

    /// The violations of this load's own promises, once all queues are empty.
    async fn check(&self, _history: &History, _observer: &Observer) -> anyhow::Result<Vec<String>> {
        Ok(Vec::new())
    }
}

/// How much each sender sends, and of what.
#[derive(Clone, clap::Args)]
pub struct Offer {
    /// How many operations each sender begins in a second
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(2..=200))]
    pub rate: u32,
    /// Send only this load, such as checkouts [default: all]
    #[arg(long, value_name = "LOAD", value_parser = sent_load)]
    pub only: Option<String>,
}

fn sent_load(name: &str) -> Result<String, String> {
    let sent = crate::on_postgres::load::ALL.iter().filter(|load| !load.steps().is_empty());
    let names: Vec<&str> = sent.map(|load| load.name()).collect();
    if names.contains(&name) {
        Ok(name.to_owned())
    } else {
        Err(format!("choose from {}", names.join(", ")))
    }
}

impl Offer {
    pub fn arguments(&self) -> Vec<String> {
        let only = self.only.iter().map(|name| format!("--only={name}"));
        [format!("--rate={}", self.rate)].into_iter().chain(only).collect()
    }
}

/// An operation's number, which is unique in a run.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Id(pub u64);

impl Id {
    const PER_PROCESS: u64 = 1_000_000;
    const PER_ROUND: u64 = 10_000 * Self::PER_PROCESS;

    /// The first id of the `process`th process that a round starts.
    pub fn first(round: u64, process: u64) -> Self {
        Self(round * Self::PER_ROUND + process * Self::PER_PROCESS)
    }

    pub fn round(self) -> u64 {
        self.0 / Self::PER_ROUND
    }

    /// A number below `choices` that looks random, and that senders, handlers and checks agree on.
    pub fn pick(self, choices: u64) -> u64 {
        fastrand::Rng::with_seed(self.0).u64(..choices)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// Stands for a handler's own work, so that faults meet open transactions.
pub async fn work() {
    tokio::time::sleep(Duration::from_millis(fastrand::u64(..250))).await;
}
