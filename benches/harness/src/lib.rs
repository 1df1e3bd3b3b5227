//! The work that each contender is given, and the checks that it was done.
//!
//! A contender is a program that takes `NAME DSN STEP COUNT`, and prints its figures as a JSON object.

mod flow;
mod ledger;
mod queue;
mod tally;
pub mod workflows;

use std::collections::BTreeMap;

use anyhow::{Result, bail};

pub use ledger::{Ledger, run_ledger};
pub use queue::{Job, Queue, WARM_UP, idle, percentiles, run_queue};
pub use tally::{finished, handle, note};

pub type Figures = BTreeMap<String, f64>;

/// The command line.
#[derive(Clone)]
pub struct Order {
    pub name: String,
    pub dsn: String,
    pub step: String,
    pub count: u64,
}

#[tokio::main]
pub async fn obey(run: impl AsyncFnOnce(&Order) -> Result<Figures>) -> Result<()> {
    let Ok([_, name, dsn, step, count]) =
        <[String; 5]>::try_from(std::env::args().collect::<Vec<String>>())
    else {
        bail!("give NAME DSN STEP COUNT, or use `benches/run`")
    };
    let figures: Figures = run(&Order { name, dsn, step, count: count.parse()? }).await?;
    println!("{}", serde_json::to_string(&figures)?);
    // Some peers leave tasks behind that would hold the runtime up.
    std::process::exit(0)
}

pub fn rate(count: u64, time: std::time::Duration) -> Figures {
    Figures::from([("rate".to_owned(), count as f64 / time.as_secs_f64())])
}

/// The most memory that this process has had resident, in megabytes.
pub fn peak_memory() -> Result<(String, f64)> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let kibibytes: f64 = line.unwrap_or_default().trim_end_matches("kB").trim().parse()?;
    Ok(("memory".to_owned(), kibibytes * 1024.0 / 1e6))
}
