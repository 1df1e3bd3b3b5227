//! cqrs-core as a contender, with its defaults. It is a program apart, so its memory is its own.

mod attempts;
mod fairness;
mod jobs;
mod keys;
mod ledger;
mod queue;
mod topics;
mod workflows;

use bench_harness::{run_ledger, run_queue};

fn main() -> anyhow::Result<()> {
    bench_harness::obey(async |order| match order.name.as_str() {
        "ledger" => run_ledger(ledger::Ours::open(&order.dsn).await?, order).await,
        "attempts-failing" => attempts::run(order, true).await,
        "attempts-succeeding" => attempts::run(order, false).await,
        "jobs" => jobs::run(order).await,
        "workflows" => workflows::run(order).await,
        name if let Some(keys) = name.strip_prefix("fair-") => fairness::run(order, keys).await,
        name if let Some(count) = name.strip_prefix("topic-") => topics::run(order, count).await,
        name if let Some(rest) = name.strip_prefix("keys-") => {
            run_queue(keys::Ours::open(&order.dsn, rest)?, order).await
        }
        _ => run_queue(queue::Ours::open(&order.dsn).await?, order).await,
    })
}
