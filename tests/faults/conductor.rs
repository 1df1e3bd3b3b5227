//! Runs rounds on one back end, until the time is up or one fails.

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use humantime::{format_duration, parse_duration};
use tokio::signal::unix::{SignalKind, signal};

use crate::plan::{Kind, Plan};
use crate::report;
use crate::round::Round;
use crate::servers::{Backend, Servers};
use crate::workload::Offer;

#[derive(clap::Args)]
#[command(override_usage = "tests/inject-faults [postgres] [mysql] [redis] [amqp] [OPTIONS]")]
pub struct Options {
    #[arg(hide = true)]
    backend: Backend,
    /// For the servers' data, and for what a failed round leaves
    #[arg(hide = true)]
    folder: PathBuf,
    /// Begin new rounds for this long, such as 15m [default: one round]
    #[arg(long, value_parser = parse_duration)]
    time: Option<Duration>,
    /// The first round's seed; each further round adds one [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// How long the faults of a round go on [default: from 15s to 60s]
    #[arg(long, value_parser = parse_duration)]
    length: Option<Duration>,
    /// The kinds of fault in each round [default: a random half]
    #[arg(long, value_name = "KIND", value_delimiter = ',')]
    faults: Vec<Kind>,
    /// Have all kinds of fault in each round
    #[arg(long, conflicts_with = "faults")]
    all_faults: bool,
    #[command(flatten)]
    offer: Offer,
    /// Go on after a round has failed
    #[arg(long)]
    keep_going: bool,
}

pub async fn run(options: Options) -> anyhow::Result<ExitCode> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    // Dropping the rounds ends their processes and servers.
    let has_passed = tokio::select! {
        biased;
        _ = interrupt.recv() => false,
        _ = terminate.recv() => false,
        _ = hangup.recv() => false,
        has_passed = rounds(&options) => has_passed?,
    };
    // This fails if there is evidence in it.
    _ = fs::remove_dir(&options.folder);
    Ok(if has_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn rounds(options: &Options) -> anyhow::Result<bool> {
    let Options { backend, folder, length, .. } = options;
    let name = backend.name();
    let kinds = if options.all_faults { Kind::value_variants() } else { &options.faults };
    let first_seed = options.seed.unwrap_or_else(|| fastrand::u64(..1_000_000_000));
    let mut servers = Servers::start(*backend, folder).await?;
    let (began, mut passed, mut failed) = (Instant::now(), 0, 0);
    for number in 1.. {
        let seed = first_seed.wrapping_add(number - 1);
        let plan = Plan::new(seed, *backend, kinds, *length);
        let has_passed = round(options, &servers, number, seed, &plan).await?;
        *(if has_passed { &mut passed } else { &mut failed }) += 1;
        if began.elapsed() >= options.time.unwrap_or_default()
            || !(has_passed || options.keep_going)
        {
            break;
        }
        if !has_passed {
            drop(servers);
            servers = Servers::start(*backend, folder).await?;
        }
    }
    let time = format_duration(Duration::from_secs(began.elapsed().as_secs()));
    println!("{name}: {passed} rounds passed and {failed} failed, in {time}");
    Ok(failed == 0)
}

/// Runs a round and prints its outcome. Returns whether it has passed.
async fn round(
    options: &Options,
    servers: &Servers,
    number: u64,
    seed: u64,
    plan: &Plan,
) -> anyhow::Result<bool> {
    let name = options.backend.name();
    let round = Round::new(
        number,
        options.offer.clone(),
        servers,
        options.folder.join(format!("seed-{seed}")),
    )
    .await?;
    let kinds: Vec<_> = plan.kinds.iter().map(|kind| name_of(*kind)).collect();
    let title = format!("{} faults ({})", plan.faults.len(), kinds.join(","));
    match round.run(plan).await {
        Ok(recovery) => {
            let history = round.history.lock().await;
            let all = history.operations.len();
            let good = history.operations.values().filter(|it| it.has_succeeded()).count();
            println!(
                "{name}: seed {seed} ok: {title}, {good} of {all} dispatches Ok, full pace after {recovery:.1?}"
            );
            fs::remove_dir_all(&round.folder)?;
            Ok(true)
        }
        Err(violation) => {
            let report = report::save(&round, &violation).await;
            let report =
                report.unwrap_or_else(|error| format!("{violation:#}\nNo report: {error:#}"));
            let again = options.to_repeat(seed);
            println!(
                "{name}: seed {seed} FAILED: {title}\n{report}\nThe same faults again: {again}\n"
            );
            Ok(false)
        }
    }
}

impl Options {
    /// The command for one round with the same plan.
    fn to_repeat(&self, seed: u64) -> String {
        let mut line = format!(
            "tests/inject-faults {} --seed {seed} {}",
            self.backend.name(),
            self.offer.arguments().join(" ")
        );
        line.extend(self.length.map(|length| format!(" --length '{}'", format_duration(length))));
        line.extend(self.faults.iter().map(|kind| format!(" --faults {}", name_of(*kind))));
        line.extend(self.all_faults.then_some(" --all-faults"));
        line
    }
}

fn name_of(kind: Kind) -> String {
    kind.to_possible_value().expect("no kind is hidden").get_name().to_owned()
}
