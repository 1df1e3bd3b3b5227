//! Jobs, groups and fairness keys, each against plain messages in the same run.

use anyhow::Result;

use super::queues::{BACKLOG, PER_SECOND, contest, fill_and_drain, step};
use crate::Bench;
use crate::report::OURS;
use crate::server::Backend::{self, Mysql, Postgres, Sqlite};
use crate::server::Servers;

const DATABASES: [Backend; 3] = [Sqlite, Postgres, Mysql];

/// A row's title, its contender, and a step.
type Way = (&'static str, &'static str, &'static str);

fn way(ways: &[Way], title: &str) -> Way {
    *ways.iter().find(|way| way.0 == title).expect("the entries are made from the ways")
}

/// Each way's step fills the queue.
fn drains(bench: &mut Bench, title: &str, ways: &[Way]) -> Result<()> {
    let entries: Vec<(&str, u64)> = ways.iter().map(|way| (way.0, BACKLOG)).collect();
    let work = |title: &str, dsn: &str, count: u64| {
        let (_, name, fill) = way(ways, title);
        fill_and_drain(name, dsn, fill, count)
    };
    DATABASES.into_iter().try_for_each(|backend| {
        contest(bench, (title, backend), &entries, &[("rate", PER_SECOND)], work)
    })
}

pub fn jobs(bench: &mut Bench) -> Result<()> {
    let ways: [Way; 3] = [
        ("cqrs-core, plain messages", OURS, "send-all"),
        ("cqrs-core, jobs with a result", "jobs", "send-all"),
        ("cqrs-core, members of a group", "jobs", "start-group"),
    ];
    drains(bench, "jobs", &ways)?;

    let ways: [Way; 2] = [
        ("cqrs-core, from a send to its handler", OURS, "latency"),
        ("cqrs-core, from a dispatch to its result", "jobs", "latency"),
    ];
    let work =
        |title: &str, dsn: &str, count: u64| step(way(&ways, title).1, dsn, "latency", count);
    let kept = [("median", "median, ms"), ("p99", "99th percentile, ms")];
    contest(bench, ("an idle queue", Postgres), &ways.map(|way| (way.0, 520)), &kept, work)?;
    bench.servers.stop()
}

pub fn groups(bench: &mut Bench) -> Result<()> {
    let entries =
        [("cqrs-core, 10,000 members", 10_000), ("cqrs-core, 1,000,000 members", 1_000_000)];
    let kept = [("rate", "members per second"), ("memory", "peak memory, MB")];
    let work = |_: &str, dsn: &str, count: u64| step("jobs", dsn, "start-group", count);
    for backend in DATABASES {
        contest(bench, ("starting a group", backend), &entries, &kept, work)?;
    }
    bench.servers.stop()
}

pub fn fairness(bench: &mut Bench) -> Result<()> {
    let ways: [Way; 4] = [
        ("cqrs-core, no keys", "fair-0", "send-all"),
        ("cqrs-core, one key", "fair-1", "send-all"),
        ("cqrs-core, 10 keys", "fair-10", "send-all"),
        ("cqrs-core, 10,000 keys", "fair-10000", "send-all"),
    ];
    drains(bench, "fairness keys", &ways)?;

    let ways: [Way; 3] = [
        ("cqrs-core, handlers that do nothing", "fair-1", "quiet-0"),
        ("cqrs-core, handlers of 1 ms", "fair-1", "quiet-1"),
        ("cqrs-core, handlers of 9 ms", "fair-1", "quiet-9"),
    ];
    let work = |title: &str, dsn: &str, count: u64| {
        let (_, name, quiet) = way(&ways, title);
        step(name, dsn, "send-all", count)?;
        Servers::settle(dsn)?;
        step(name, dsn, quiet, count)
    };
    let kept = [("median", "median, ms"), ("longest", "longest, ms")];
    for backend in DATABASES {
        let entries = ways.map(|way| (way.0, 2 * BACKLOG));
        contest(bench, ("a quiet key behind 200,000 messages", backend), &entries, &kept, work)?;
    }
    bench.servers.stop()
}
