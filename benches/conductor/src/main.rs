//! Runs the contenders in turn, several times each, and reports medians, spreads and ratios.

mod chart;
mod link;
mod program;
mod report;
mod server;
mod suites;
mod valgrind;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};

use crate::report::Report;
use crate::server::{Backend, Servers};

#[derive(Clone, Copy, ValueEnum)]
enum Suite {
    /// Commands, queries and events in process
    Dispatch,
    /// A worker behind a backlog
    Drain,
    /// The same with ordering keys, and behind a key that is stuck
    Keys,
    /// Jobs with a result, and the members of a group
    Jobs,
    /// Starting a group of a million
    Groups,
    /// Fairness keys, and a quiet key behind a flood
    Fairness,
    /// Workflows of three steps
    Workflows,
    /// A workflow of 10,000 steps, and 100,000 that sleep
    WorkflowGrowth,
    /// Publishing to a topic, and draining a subscription
    Topics,
    /// Attempts that fail, with the server 30 ms away
    Failing,
    /// One caller, 32 callers, and batches
    Send,
    /// From a send to its handler, on an idle queue
    Latency,
    /// Event-sourced commands, and a long stream
    Sourcing,
    /// A backlog of a million, and large messages
    Growth,
    /// Minutes of steady flow on PostgreSQL
    Flow,
    /// Build times, sizes and dependencies
    Footprint,
}

/// Measures cqrs-core against its peers.
#[derive(Parser)]
#[command(name = "benches/run", bin_name = "benches/run")]
struct Options {
    /// Default: all
    suites: Vec<Suite>,
    /// How often each contender runs
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Only on these back ends
    #[arg(long, value_delimiter = ',')]
    on: Vec<Backend>,
    /// Leaves the peers' queues and event stores out
    #[arg(long)]
    alone: bool,
    /// How long the steady flow lasts
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u64).range(10..=3600))]
    flow_seconds: u64,
    /// Where the figures go as JSON. Default: `benches.json` beside the built programs
    #[arg(long)]
    json: Option<PathBuf>,
    /// Where a chart of the drain rates goes, as SVG
    #[arg(long)]
    chart: Option<PathBuf>,
}

struct Bench {
    options: Options,
    servers: Servers,
    report: Report,
}

fn main() -> Result<()> {
    let mut bench =
        Bench { options: Options::parse(), servers: Servers::new()?, report: Report::default() };
    let json = bench.options.json.clone().unwrap_or(program::beside("benches.json")?);
    let chosen = bench.options.suites.clone();
    for suite in if chosen.is_empty() { Suite::value_variants() } else { &chosen } {
        let first = bench.report.tables.len();
        match suite {
            Suite::Dispatch => suites::dispatch::run(&mut bench),
            Suite::Drain => suites::queues::drain(&mut bench),
            Suite::Keys => suites::queues::keys(&mut bench),
            Suite::Jobs => suites::jobs::jobs(&mut bench),
            Suite::Groups => suites::jobs::groups(&mut bench),
            Suite::Fairness => suites::jobs::fairness(&mut bench),
            Suite::Workflows => suites::workflows::short(&mut bench),
            Suite::WorkflowGrowth => suites::workflows::growth(&mut bench),
            Suite::Topics => suites::topics::run(&mut bench),
            Suite::Failing => suites::queues::failing(&mut bench),
            Suite::Send => suites::queues::send(&mut bench),
            Suite::Latency => suites::queues::latency(&mut bench),
            Suite::Sourcing => suites::queues::sourcing(&mut bench),
            Suite::Growth => suites::queues::growth(&mut bench),
            Suite::Flow => suites::queues::flow(&mut bench),
            Suite::Footprint => suites::footprint::run(&mut bench),
        }?;
        let tables = &bench.report.tables[first..];
        tables.iter().for_each(|table| println!("{table}"));
        if let (Suite::Drain, Some(path)) = (suite, &bench.options.chart) {
            std::fs::write(path, chart::draw(tables))?;
        }
        std::fs::write(&json, serde_json::to_string_pretty(&bench.report)?)?;
    }
    println!("The figures are also in {}.", json.display());
    ensure!(!bench.report.have_we_failed(), "a run of cqrs-core has failed; see above");
    Ok(())
}
