//! Aborts the process at the moment that a test has asked for.

use std::sync::atomic::{AtomicU32, Ordering};

use cqrs_core::prelude::*;
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;

/// The commits until the one after which the process aborts. At 0 none is counted.
static COMMITS_LEFT: AtomicU32 = AtomicU32::new(0);

/// Aborts the process once, if there is a file of this name.
pub fn die(moment: &str) {
    if std::fs::remove_file(moment).is_ok() {
        std::process::abort();
    }
}

/// Aborts after the commit with the number in `DIE_AT_COMMIT`, counting deliveries and the checkpoints of workflows.
pub fn count_commits() -> anyhow::Result<()> {
    if let Ok(number) = std::env::var("DIE_AT_COMMIT") {
        COMMITS_LEFT.store(number.parse()?, Ordering::Relaxed);
        tracing_subscriber::registry().with(Checkpoints).init();
    }
    Ok(())
}

fn count_commit() {
    if COMMITS_LEFT.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(1))
        == Ok(1)
    {
        std::process::abort();
    }
}

/// Sees a checkpoint by the line that is logged right after its commit.
struct Checkpoints;

impl<S: tracing::Subscriber> tracing_subscriber::Layer<S> for Checkpoints {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        if event.fields().any(|field| field.name() == "checkpoint") {
            count_commit();
        }
    }
}

pub struct DiesAfterCommit;

impl Middleware for DiesAfterCommit {
    async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
        let opens_unit = envelope.causation_id().is_none() || envelope.transport().is_some();
        let is_queued = envelope.transport() == Some("async");
        let reply = next.run(envelope).await?;
        if opens_unit {
            die("die after the commit");
        }
        if is_queued {
            count_commit();
        }
        Ok(reply)
    }
}
