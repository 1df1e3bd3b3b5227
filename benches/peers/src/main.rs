//! The other contenders. A name that ends in `, tuned` follows the advice of that peer's docs.

mod apalis;
mod bare_steps;
mod cqrs_es;
mod dbos;
mod graphile;
mod limit;
mod symfony;

use anyhow::bail;
use bench_harness::{run_ledger, run_queue};

fn main() -> anyhow::Result<()> {
    bench_harness::obey(async |order| {
        let (dsn, is_tuned): (&str, bool) = (&order.dsn, order.name.ends_with(", tuned"));
        match order.name.trim_end_matches(", tuned") {
            "apalis" => apalis::run(order, is_tuned).await,
            "graphile_worker" => run_queue(graphile::open(dsn, is_tuned).await?, order).await,
            "Symfony" => run_queue(symfony::Symfony { dsn: dsn.to_owned(), is_tuned }, order).await,
            "cqrs-es" => run_ledger(cqrs_es::open(dsn, is_tuned).await?, order).await,
            "dbos" => dbos::run(order).await,
            "bare transactions" => bare_steps::run(order).await,
            "the limit" => limit::run(order).await,
            other => bail!("no peer is called `{other}`"),
        }
    })
}
