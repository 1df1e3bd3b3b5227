//! Work on a back end. Contenders take turns, so a slow minute of the machine falls on all.

use std::cell::Cell;
use std::time::Duration;

use anyhow::Result;

use crate::Bench;
use crate::link::with_round_trip;
use crate::program::{Figures, STALL_TIMEOUT_SECS, figures};
use crate::report::OURS;
use crate::server::Backend::{self, Amqp, Beanstalkd, Mysql, Postgres, Redis, Sqlite};
use crate::server::{Servers, provide};

pub(super) const BACKLOG: u64 = 100_000;
/// Its worker's script fails behind a backlog of about 8,000.
const APALIS_ON_REDIS: u64 = 7000;
pub(super) const PER_SECOND: &str = "messages per second";

/// A contender's name, and how many messages it gets.
type Entry = (&'static str, u64);

/// Runs `step` as the contender `name`.
pub(super) fn step(name: &str, dsn: &str, step: &str, count: u64) -> Result<Figures> {
    let is_variant = ["keys-", "attempts-", "fair-", "jobs", "topic-"]
        .iter()
        .any(|prefix| name.starts_with(prefix));
    let program =
        if [OURS, "ledger"].contains(&name) || is_variant { "bench-ours" } else { "bench-peers" };
    let seconds =
        STALL_TIMEOUT_SECS + if step == "flow" { count + STALL_TIMEOUT_SECS } else { count / 2500 };
    figures(program, &[name, dsn, step, &count.to_string()], seconds)
}

/// Has each entry do `work` on an empty back end, and notes the figures that `kept` names and gives units.
pub(super) fn contest(
    bench: &mut Bench,
    (title, backend): (&str, Backend),
    entries: &[Entry],
    kept: &[(&str, &'static str)],
    work: impl Fn(&str, &str, u64) -> Result<Figures>,
) -> Result<()> {
    let Bench { options, servers, report } = bench;
    if !options.on.is_empty() && !options.on.contains(&backend) {
        return Ok(());
    }
    let title = format!("{title}, {}", backend.name());
    let entries = entries.iter().filter(|(name, _)| !options.alone || name.starts_with(OURS));
    for &(name, count) in (0..options.runs).flat_map(|_| entries.clone()) {
        eprintln!("{title}: {name}");
        let run = work(name, &servers.empty(backend)?, count);
        for (figure, unit) in kept {
            let figure = run.as_ref().map(|all| all[*figure]).map_err(|error| format!("{error:#}"));
            report.add(&title, unit, name, figure);
        }
    }
    Ok(())
}

pub(super) fn fill_and_drain(name: &str, dsn: &str, fill: &str, count: u64) -> Result<Figures> {
    if name.starts_with("Symfony") {
        provide("symfony")?;
        let joint = if dsn.contains('?') { '&' } else { '?' };
        step(OURS, &format!("{dsn}{joint}layout=symfony"), fill, count)?;
    } else {
        step(name, dsn, fill, count)?;
    }
    Servers::settle(dsn)?;
    step(name, dsn, "drain", count)
}

pub fn drain(bench: &mut Bench) -> Result<()> {
    let apalis = |slow: u64, fast: u64| [("apalis", slow), ("apalis, tuned", fast)];
    let graphile: [Entry; 2] = [("graphile_worker", 10), ("graphile_worker, tuned", BACKLOG)];
    let symfony = |count: u64| [("Symfony", count), ("Symfony, tuned", count)];
    let peers: [(Backend, Vec<Entry>); 5] = [
        (Sqlite, apalis(5000, BACKLOG).into()),
        (Postgres, [apalis(5000, BACKLOG), graphile, symfony(2000)].concat()),
        (Redis, [apalis(APALIS_ON_REDIS, APALIS_ON_REDIS), symfony(20_000)].concat()),
        (Amqp, symfony(20_000).into()),
        (Beanstalkd, symfony(20_000).into()),
    ];
    for (backend, peers) in peers {
        let entries = [vec![(OURS, BACKLOG)], peers, vec![("the limit", BACKLOG)]].concat();
        let work = |name: &str, dsn: &str, count: u64| fill_and_drain(name, dsn, "send-all", count);
        contest(bench, ("drain", backend), &entries, &[("rate", PER_SECOND)], work)?;
    }
    bench.servers.stop()
}

pub fn keys(bench: &mut Bench) -> Result<()> {
    let ways: [(&str, &str); 6] = [
        ("cqrs-core, no keys", "keys-0"),
        ("cqrs-core, no keys, behind a stuck key", "keys-0-stuck"),
        ("cqrs-core, 100 keys", "keys-100"),
        ("cqrs-core, 1,000 keys", "keys-1000"),
        ("cqrs-core, 1,000 keys, behind a stuck key", "keys-1000-stuck"),
        ("cqrs-core, a key for each message", "keys-100000"),
    ];
    let work = |name: &str, dsn: &str, count: u64| {
        let way = ways.iter().find(|(title, _)| *title == name).map_or(name, |(_, way)| way);
        fill_and_drain(way, dsn, "send-all", count)
    };
    for backend in [Sqlite, Postgres] {
        let entries = ways.map(|(title, _)| (title, BACKLOG));
        contest(bench, ("ordering keys", backend), &entries, &[("rate", PER_SECOND)], work)?;
    }
    bench.servers.stop()
}

/// The leases are shorter than a run, so a worker that cannot renew them repeats attempts, and fails.
pub fn failing(bench: &mut Bench) -> Result<()> {
    let entries: [Entry; 2] = [("cqrs-core, failing", 10_000), ("cqrs-core, succeeding", 20_000)];
    let leases: [(Backend, &str); 5] = [
        (Postgres, "redeliver_timeout=3s"),
        (Mysql, "redeliver_timeout=3s"),
        (Redis, "redeliver_timeout=3s&claim_interval=1s"),
        (Amqp, "heartbeat=2"),
        (Beanstalkd, "ttr=3"),
    ];
    let runs = Cell::new(0);
    for (backend, lease) in leases {
        let work = |name: &str, dsn: &str, count: u64| {
            let way = name.replace("cqrs-core, ", "attempts-");
            // RabbitMQ keeps running between runs, with their failed messages.
            runs.set(runs.get() + 1);
            let path =
                if backend == Amqp { format!("/%2f/run{}", runs.get()) } else { String::new() };
            let dsn = format!("{dsn}{path}{}{lease}", if dsn.contains('?') { '&' } else { '?' });
            step(&way, &dsn, "send-all", count)?;
            step(&way, &with_round_trip(&dsn, Duration::from_millis(30))?, "drain", count)
        };
        let kept = [("rate", "attempts per second")];
        contest(bench, ("a round trip of 30 ms", backend), &entries, &kept, work)?;
    }
    bench.servers.stop()
}

/// Us, and the peers that are written in Rust.
fn in_rust(backend: Backend) -> &'static [&'static str] {
    match backend {
        Postgres => &[OURS, "apalis", "graphile_worker"],
        _ => &[OURS, "apalis"],
    }
}

fn tuned(name: &str) -> String {
    if name == OURS { name.to_owned() } else { format!("{name}, tuned") }
}

/// The peers have nothing to tune for a send. Their tuned workers then check that all has arrived.
pub fn send(bench: &mut Bench) -> Result<()> {
    let ways: [(&str, &str, u64); 3] = [
        ("one caller", "send", 3000),
        ("32 callers", "send-32", 10_000),
        ("batches of 1,000", "send-all", 50_000),
    ];
    for backend in [Sqlite, Postgres, Redis] {
        for (title, way, count) in ways {
            let most = |name: &str| {
                if (name, backend) == ("apalis", Redis) { APALIS_ON_REDIS } else { count }
            };
            let entries: Vec<Entry> =
                in_rust(backend).iter().map(|name| (*name, count.min(most(name)))).collect();
            let work = |name: &str, dsn: &str, count: u64| {
                let sent = step(name, dsn, way, count)?;
                Servers::settle(dsn)?;
                step(&tuned(name), dsn, "drain", count).map(|_| sent)
            };
            contest(
                bench,
                (&format!("send, {title}"), backend),
                &entries,
                &[("rate", PER_SECOND)],
                work,
            )?;
        }
    }
    bench.servers.stop()
}

/// apalis with its defaults is left out: an idle worker of its wakes only at its heartbeat.
pub fn latency(bench: &mut Bench) -> Result<()> {
    for backend in [Sqlite, Postgres, Redis, Amqp, Beanstalkd] {
        let names: &[&str] = match backend {
            Postgres => &[OURS, "apalis, tuned", "graphile_worker", "graphile_worker, tuned"],
            Sqlite | Redis => &[OURS, "apalis, tuned"],
            Amqp | Beanstalkd | Mysql => &[OURS],
        };
        let entries: Vec<Entry> = names.iter().map(|name| (*name, 520)).collect();
        let kept = [("median", "median, ms"), ("p99", "99th percentile, ms")];
        let work = |name: &str, dsn: &str, count: u64| step(name, dsn, "latency", count);
        contest(bench, ("idle latency", backend), &entries, &kept, work)?;
    }
    bench.servers.stop()
}

pub fn sourcing(bench: &mut Bench) -> Result<()> {
    let commands = |count: u64| [(OURS, count), ("cqrs-es", count), ("cqrs-es, tuned", count)];
    let contests: [(&str, &str, &str, &[Entry]); 3] = [
        ("event-sourced, one caller", "commands", "commands per second", &commands(3000)),
        ("event-sourced, 8 callers", "commands-8", "commands per second", &commands(8000)),
        ("loading 10,000 events", "load", "events per second", &commands(10_000)[..2]),
    ];
    for (title, way, unit, entries) in contests {
        let work = |name: &str, dsn: &str, count: u64| {
            step(if name == OURS { "ledger" } else { name }, dsn, way, count)
        };
        contest(bench, (title, Postgres), entries, &[("rate", unit)], work)?;
    }
    bench.servers.stop()
}

pub fn growth(bench: &mut Bench) -> Result<()> {
    let sizes: [(&str, &str, u64); 3] = [
        ("100,000 messages", "send-all", BACKLOG),
        ("1,000,000 messages", "send-all", 10 * BACKLOG),
        ("500 messages of 1 MB", "send-large", 500),
    ];
    for backend in [Sqlite, Postgres, Redis] {
        for (title, fill, count) in sizes {
            let kept = [("rate", PER_SECOND), ("memory", "peak memory, MB")];
            let work = |name: &str, dsn: &str, count: u64| fill_and_drain(name, dsn, fill, count);
            contest(bench, (title, backend), &[(OURS, count)], &kept, work)?;
        }
    }
    bench.servers.stop()
}

/// It runs once.
pub fn flow(bench: &mut Bench) -> Result<()> {
    let seconds = bench.options.flow_seconds;
    eprintln!("steady flow, for {seconds} seconds");
    for (part, rate) in step(OURS, &bench.servers.empty(Postgres)?, "flow", seconds)? {
        let row = format!("until second {}", part.parse::<u64>()? * seconds / 10);
        bench.report.add("steady flow, PostgreSQL", PER_SECOND, &row, Ok(rate));
    }
    bench.servers.stop()
}
