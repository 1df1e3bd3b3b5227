//! Topics, against a plain queue in the same run.

use anyhow::Result;

use super::queues::{BACKLOG, PER_SECOND, contest, fill_and_drain, step};
use crate::Bench;
use crate::report::OURS;
use crate::server::Backend::{Mysql, Postgres, Redis, Sqlite};

/// Each row's title, and its contender.
const WAYS: [(&str, &str); 3] = [
    ("cqrs-core, a plain queue", OURS),
    ("cqrs-core, a topic with one subscription", "topic-1"),
    ("cqrs-core, a topic with ten subscriptions", "topic-10"),
];

fn contender(title: &str) -> &'static str {
    WAYS.iter().find(|way| way.0 == title).expect("the entries are made from the ways").1
}

pub fn run(bench: &mut Bench) -> Result<()> {
    let rate = [("rate", PER_SECOND)];
    for backend in [Postgres, Redis] {
        for (title, name, count) in [
            ("publishing, one caller", "send", 3000),
            ("publishing, 32 callers", "send-32", 30_000),
        ] {
            let work =
                |title: &str, dsn: &str, count: u64| step(contender(title), dsn, name, count);
            contest(bench, (title, backend), &WAYS.map(|way| (way.0, count)), &rate, work)?;
        }
        let work =
            |title: &str, dsn: &str, count: u64| step(contender(title), dsn, "latency", count);
        let entries = [WAYS[0], WAYS[1]].map(|way| (way.0, 520));
        contest(bench, ("an idle topic", backend), &entries, &[("median", "median, ms")], work)?;
    }
    for backend in [Postgres, Redis, Sqlite, Mysql] {
        let work = |title: &str, dsn: &str, count: u64| {
            fill_and_drain(contender(title), dsn, "send-all", count)
        };
        let entries = [WAYS[0], WAYS[1]].map(|way| (way.0, BACKLOG));
        contest(bench, ("draining a subscription", backend), &entries, &rate, work)?;
    }
    bench.servers.stop()
}
