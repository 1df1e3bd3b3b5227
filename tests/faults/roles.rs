//! The processes that the conductor starts: senders, workers, and a console for its report.

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use cqrs_core::console;
use cqrs_core::events::MessageHandled;
use futures_util::FutureExt;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::app::Dsns;
use crate::journal::{self, Answer, Event};
use crate::workload::{Id, Load, Offer};

/// A sender skips its turn while this many of its dispatches have not returned.
const MAX_PENDING: usize = 24;

/// A handler may wait for a server that is away, for longer than a worker has to exit.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);

const RESTART_DELAY: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    dsns: Dsns,
    #[command(subcommand)]
    role: Role,
}

#[derive(clap::Subcommand)]
enum Role {
    /// Begins operations, until its standard input ends
    Sender {
        journal: PathBuf,
        first_id: u64,
        #[command(flatten)]
        offer: Offer,
    },
    /// Handles the load, until a signal
    Worker { journal: PathBuf },
    /// Runs a command of the app's console
    #[command(subcommand)]
    Console(console::Commands),
}

pub async fn play(Options { dsns, role }: Options) -> anyhow::Result<ExitCode> {
    // The kernel ends this process, even a frozen one, if the conductor dies without doing so.
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
    let levels = Targets::new()
        .with_default(LevelFilter::WARN)
        .with_target("cqrs", LevelFilter::INFO)
        .with_target("cqrs::trace", LevelFilter::OFF);
    let log = tracing_subscriber::fmt::layer().with_ansi(false).with_writer(std::io::stderr);
    tracing_subscriber::registry().with(log).with(levels).init();

    match role {
        Role::Sender { journal, first_id, offer } => {
            let app = dsns.app()?.install()?;
            send(dsns.loads(), journal::Writer::open(&journal)?, Id(first_id), offer).await?;
            app.close().await;
        }
        Role::Worker { journal } => work(&dsns, journal::Writer::open(&journal)?).await?,
        Role::Console(command) => return Ok(command.run(&dsns.app()?.install()?).await),
    }
    Ok(ExitCode::SUCCESS)
}

async fn send(
    loads: &'static [&'static dyn Load],
    journal: journal::Writer,
    first: Id,
    Offer { rate, only }: Offer,
) -> anyhow::Result<()> {
    let journal = Arc::new(journal);
    let mut loads: Vec<_> = loads.iter().filter(|load| !load.steps().is_empty()).collect();
    loads.retain(|load| only.as_ref().is_none_or(|name| name == load.name()));
    let end = tokio::task::spawn_blocking(|| std::io::stdin().lines().count());
    let mut turns = interval(Duration::from_secs(1) / rate);
    turns.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let mut pending = JoinSet::new();
    for (id, &&load) in (first.0..).map(Id).zip(loads.iter().cycle()) {
        turns.tick().await;
        while let Some(done) = pending.try_join_next() {
            // The thread that reads the input would hold up an orderly exit.
            done.unwrap_or_else(|_panic| std::process::exit(101));
        }
        if end.is_finished() {
            break;
        }
        if pending.len() < MAX_PENDING {
            pending.spawn(operate(load, id, Arc::clone(&journal)));
        }
    }
    pending.join_all().await;
    Ok(())
}

async fn operate(load: &dyn Load, id: Id, journal: Arc<journal::Writer>) {
    // Without jitter, the same worker's poll would come first each time.
    sleep(Duration::from_millis(fastrand::u64(..200))).await;
    journal.write(Event::Began { id, load: load.name().to_owned() });
    let answer = load.send(id).await.unwrap_or_else(|error| {
        tracing::warn!(%id, load = load.name(), "{error:#}");
        Answer::Failed(format!("{error:#}"))
    });
    journal.write(Event::Ended { id, answer });
}

async fn work(dsns: &Dsns, journal: journal::Writer) -> anyhow::Result<()> {
    let note = move |handled: Arc<MessageHandled>| {
        journal.write(Event::Handled { transport: handled.transport().to_owned() });
        async {}
    };
    let worker = dsns.app()?.subscribe(note).install()?.worker();
    let first = async { Ok(worker.shutdown_timeout(SHUTDOWN_TIMEOUT).run().await?) };
    tokio::try_join!(first, work_as_second_service(dsns)).map(drop)
}

/// Runs until SIGTERM. A worker that cannot reach a topic at its start is started again.
async fn work_as_second_service(dsns: &Dsns) -> anyhow::Result<()> {
    let app = dsns.second_app()?.build()?;
    let mut terminations = signal(SignalKind::terminate())?;
    let stop = async move { terminations.recv().await }.boxed().shared();
    loop {
        match app.worker().shutdown_timeout(SHUTDOWN_TIMEOUT).stop_when(stop.clone()).run().await {
            Err(error) if stop.clone().now_or_never().is_none() => {
                tracing::warn!(%error, "cannot start")
            }
            ended => return Ok(ended.map(drop)?),
        }
        sleep(RESTART_DELAY).await;
    }
}
