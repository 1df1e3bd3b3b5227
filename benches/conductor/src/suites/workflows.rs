//! Workflows on PostgreSQL: against the `dbos` crate, and against themselves as they grow.

use anyhow::Result;

use super::queues::{BACKLOG, contest};
use crate::Bench;
use crate::program::{Figures, figures};
use crate::report::OURS;
use crate::server::Backend::Postgres;
use crate::server::Servers;

const TIMEOUT_SECS: u64 = 300;

fn step(name: &str, dsn: &str, step: &str, count: u64) -> Result<Figures> {
    let (program, name) =
        if name.starts_with(OURS) { ("bench-ours", "workflows") } else { ("bench-peers", name) };
    figures(program, &[name, dsn, step, &count.to_string()], TIMEOUT_SECS)
}

pub fn short(bench: &mut Bench) -> Result<()> {
    let rate = [("rate", "workflows per second")];
    let commits = [
        ("commits", "commits that write a row, besides claims, for each"),
        ("transactions", "with claims and notifications"),
    ];
    for (title, how, count, kept) in [
        ("workflows, 32 at once", "together", 5000, &rate[..]),
        ("workflows from a queue, 32 at once", "queued", 5000, &rate),
        ("workflows, one at a time", "alone", 500, &rate),
        ("workflows, one at a time", "audited", 500, &commits),
    ] {
        let work = |name: &str, dsn: &str, count: u64| step(name, dsn, how, count);
        let entries = [OURS, "dbos", "bare transactions"].map(|name| (name, count));
        contest(bench, (title, Postgres), &entries, kept, work)?;
    }
    bench.servers.stop()
}

pub fn growth(bench: &mut Bench) -> Result<()> {
    let entries = [("cqrs-core, 10,000 steps", 10_000), ("cqrs-core, 1,000 steps", 1000)];
    for how in ["local", "routed"] {
        let work = |name: &str, dsn: &str, count: u64| step(name, dsn, how, count);
        contest(
            bench,
            (&format!("one workflow with {how} steps"), Postgres),
            &entries,
            &[("seconds", "seconds")],
            work,
        )?;
    }

    let entries = [("cqrs-core, 100,000 asleep", BACKLOG), ("cqrs-core, none", 0)];
    let kept = [
        ("memory", "peak memory, MB"),
        ("statements", "statements per second"),
        ("pages", "pages read per second"),
    ];
    let work = |name: &str, dsn: &str, count: u64| {
        step(name, dsn, "put-to-sleep", count)?;
        Servers::settle(dsn)?;
        step(name, dsn, "idle", count)
    };
    contest(bench, ("an idle worker with workflows", Postgres), &entries, &kept, work)?;
    bench.servers.stop()
}
