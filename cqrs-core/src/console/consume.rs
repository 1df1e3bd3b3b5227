//! The `consume` command: turns its flags into a [`Worker`], and runs the worker.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::output::{Exit, Format, print, print_json, print_stderr};
use super::verbose::print_event;
use crate::message::text::{quoted, suggest};
use crate::transport::{Endpoint, Queue, units};
use crate::{App, Event, Signal, Worker};

pub(super) const AFTER_HELP: &str = "\
Examples:
  consume                                    all that this program handles, until a signal
  consume high low --time-limit 1h           `low` only while `high` has nothing ready
  consume --until-empty -v                   work off what is there, and show it
  consume failed --until-empty               run what lies in a failure transport again

A worker that reaches a limit lets its running messages finish, and exits with 0: run it under
something that starts it again. A second signal ends it at once.";

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// The transports to take from, in order of priority [default: all for which this program has a handler]
    #[arg(value_name = "TRANSPORT")]
    transports: Vec<String>,
    /// Take from all but the failure transports, with a handler or not
    #[arg(long, conflicts_with = "transports")]
    all: bool,
    /// Leave this transport out
    #[arg(
        long,
        value_name = "TRANSPORT",
        alias = "exclude-receivers",
        conflicts_with = "transports"
    )]
    exclude: Vec<String>,
    /// Take only from these queues, by their names on the server
    #[arg(long, value_name = "QUEUE", value_delimiter = ',')]
    queues: Vec<String>,
    /// Run only these projections [default: all]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    projections: Vec<String>,
    /// Run no projection
    #[arg(long, conflicts_with = "projections")]
    no_projections: bool,
    /// Run only these workflows [default: all]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    workflows: Vec<String>,
    /// Run no workflow
    #[arg(long, conflicts_with = "workflows")]
    no_workflows: bool,
    /// Run only these schedules [default: all]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    schedules: Vec<String>,
    /// Run no schedule
    #[arg(long, conflicts_with = "schedules")]
    no_schedules: bool,
    /// How many messages are handled at once; with 1 they are handled in order [default: 32]
    #[arg(long, value_name = "COUNT", value_parser = positive)]
    concurrency: Option<u64>,
    /// Stop after this many messages
    #[arg(short, long, value_name = "COUNT", value_parser = positive)]
    limit: Option<u64>,
    /// Stop after this many failed attempts
    #[arg(short, long, value_name = "COUNT", value_parser = positive)]
    failure_limit: Option<u64>,
    /// Stop once the process takes more memory than this, such as 128M
    #[arg(short, long, value_name = "SIZE", value_parser = units::size)]
    memory_limit: Option<usize>,
    /// Stop after this long, such as 3600 (seconds) or 1h
    #[arg(short, long, value_name = "DURATION", value_parser = seconds)]
    time_limit: Option<Duration>,
    /// When stopping, cancel the messages that still run after this long, and put them back [default: no limit]
    #[arg(long, value_name = "DURATION", value_parser = seconds)]
    shutdown_timeout: Option<Duration>,
    /// Stop once nothing is ready, delayed or in flight, and projections have caught up
    #[arg(long)]
    until_empty: bool,
    /// The signals that stop it
    #[arg(long, value_name = "SIGNAL", value_delimiter = ',', default_value = "TERM,INT", value_parser = signal)]
    signals: Vec<Signal>,
    /// How long to wait when nothing is ready, such as 0.5 (seconds) [default: each transport's poll_interval]
    #[arg(long, value_name = "DURATION", value_parser = seconds)]
    sleep: Option<Duration>,
    /// Renew leases at least this often; they are always renewed, three times per lease
    #[arg(long, value_name = "DURATION", num_args = 0..=1, default_missing_value = "5", value_parser = seconds)]
    keepalive: Option<Duration>,
    /// Handle messages on this bus, and not on the one that sent them
    #[arg(short, long, value_name = "BUS")]
    bus: Option<String>,
    /// Skip the hook that resets services between messages
    #[arg(long)]
    no_reset: bool,
    /// Serve /metrics for Prometheus, /health and /health/live, on this port or address
    #[arg(long, value_name = "ADDRESS", value_parser = super::listen::address)]
    serve_metrics: Option<SocketAddr>,
    /// /health fails after this long without progress [default: 5m]
    #[arg(long, value_name = "DURATION", value_parser = seconds, requires = "serve_metrics")]
    stuck_after: Option<Duration>,
    /// Print a line when a message ends; twice, also when it begins
    #[arg(short, long, action = clap::ArgAction::Count)]
    verbose: u8,
    /// Print only warnings and errors
    #[arg(short, long, conflicts_with = "verbose")]
    quiet: bool,
    /// How to print the summary at the end
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    #[arg(short, long, hide = true)]
    no_interaction: bool,
}

fn positive(text: &str) -> Result<u64, String> {
    units::number(text, 1..=u64::MAX)
}

fn seconds(text: &str) -> Result<Duration, String> {
    units::duration(text, units::SECONDS).map(|time| time.max(units::MILLISECONDS))
}

fn signal(text: &str) -> Result<Signal, String> {
    use Signal::{Hup, Int, Quit, Term, Usr1, Usr2};
    let known = [
        ("TERM", Term),
        ("INT", Int),
        ("HUP", Hup),
        ("QUIT", Quit),
        ("USR1", Usr1),
        ("USR2", Usr2),
    ];
    let upper = text.trim().to_uppercase();
    let name = upper.trim_start_matches("SIG");
    let found = known.iter().find(|(known, _)| *known == name);
    found.map(|(_, signal)| *signal).ok_or_else(|| {
        format!("it cannot stop a worker; {}", suggest(name, known.map(|(name, _)| name)))
    })
}

pub(super) async fn run(app: &App, arguments: Arguments) -> Result<(), Exit> {
    let mut queues = selected_queues(app, &arguments)?;
    let is_default =
        arguments.transports.is_empty() && arguments.queues.is_empty() && !arguments.all;
    let relay_only =
        if is_default { app.worker().remove_unhandled(&mut queues) } else { Vec::new() };
    let names: Vec<String> = queues.iter().map(|queue| queue.name.to_string()).collect();
    let worker = app.worker().transports(&names).signals(arguments.signals.iter().copied());
    let mut worker = with_limits(worker, &arguments);
    if arguments.no_projections || !arguments.projections.is_empty() {
        worker = worker.projections(&arguments.projections);
    }
    let projections =
        worker.chosen_projections().map_err(|error| Exit::Usage(error.to_string()))?;
    if arguments.no_schedules || !arguments.schedules.is_empty() {
        worker = worker.schedules(&arguments.schedules);
    }
    let schedules = worker.chosen_schedules().map_err(|error| Exit::Usage(error.to_string()))?;
    if arguments.no_workflows || !arguments.workflows.is_empty() {
        worker = worker.workflows(&arguments.workflows);
    }
    let workflows = worker.chosen_workflows().map_err(|error| Exit::Usage(error.to_string()))?;
    if names.is_empty()
        && relay_only.is_empty()
        && projections.is_empty()
        && schedules.is_empty()
        && workflows.is_empty()
    {
        return Err(Exit::Usage(
            "these flags leave no transport, no projection and no schedule".to_owned(),
        ));
    }
    worker.tuning.relay_only = relay_only;
    worker.tuning.poll_interval = arguments.sleep;
    worker.tuning.keepalive = arguments.keepalive;
    worker.tuning.skips_reset = arguments.no_reset;
    worker.tuning.forced_bus =
        arguments.bus.as_deref().map(|name| super::bus(app, name)).transpose()?;
    let verbosity = arguments.verbose;
    worker.tuning.observer = (verbosity > 0)
        .then(|| Arc::new(move |event: &dyn Event| print_event(event, verbosity)) as _);

    if let Some(address) = arguments.serve_metrics {
        worker = serve_metrics(worker, address, &arguments)?;
    }
    if !arguments.quiet && !projections.is_empty() {
        print_stderr(&format!(
            "Projections: {}.",
            quoted(projections.iter().map(|projection| projection.name))
        ));
    }
    if !arguments.quiet && !schedules.is_empty() {
        print_stderr(&format!(
            "Schedules: {}.",
            quoted(schedules.iter().map(|schedule| schedule.name()))
        ));
    }
    if !arguments.quiet && !workflows.is_empty() {
        print_stderr(&format!(
            "Workflows: {}.",
            quoted(workflows.iter().map(|workflow| workflow.spec.name))
        ));
    }
    if !arguments.quiet && !names.is_empty() {
        let each = names.iter().filter_map(|name| {
            Some(format!("`{name}` ({})", app.inner.transport(name)?.redacted_dsn))
        });
        print_stderr(&format!(
            "Taking messages from {}.",
            each.collect::<Vec<String>>().join(", ")
        ));
    }
    let report = worker.run().await?;
    if report.has_left_threads {
        exit_soon();
    }
    match arguments.format {
        Format::Json => print_json(&report),
        Format::Text if arguments.quiet => Ok(()),
        Format::Text => print(&format!("{report}\n")),
    }
}

/// Ends the process once the program has had time to clean up. A tokio runtime that is dropped waits
/// for its blocking threads, however long they take.
fn exit_soon() {
    const CLEAN_UP_TIME: Duration = Duration::from_secs(3);
    let _ = std::thread::Builder::new().spawn(|| {
        std::thread::sleep(CLEAN_UP_TIME);
        std::process::exit(0);
    });
}

fn with_limits(mut worker: Worker, arguments: &Arguments) -> Worker {
    if let Some(count) = arguments.concurrency {
        worker = worker.concurrency(count.try_into().unwrap_or(usize::MAX));
    }
    if let Some(count) = arguments.limit {
        worker = worker.limit(count);
    }
    if let Some(count) = arguments.failure_limit {
        worker = worker.failure_limit(count);
    }
    if let Some(bytes) = arguments.memory_limit {
        worker = worker.memory_limit(bytes);
    }
    if let Some(time) = arguments.time_limit {
        worker = worker.time_limit(time);
    }
    if let Some(time) = arguments.shutdown_timeout {
        worker = worker.shutdown_timeout(time);
    }
    if arguments.until_empty {
        worker = worker.until_empty();
    }
    worker
}

#[cfg(feature = "prometheus")]
fn serve_metrics(
    worker: Worker,
    address: SocketAddr,
    arguments: &Arguments,
) -> Result<Worker, Exit> {
    let (listener, address) = super::listen::bind(address)?;
    if !arguments.quiet {
        print_stderr(&format!("Serving /metrics and /health at http://{address}/"));
    }
    let mut worker = worker.serve_metrics(listener);
    if let Some(time) = arguments.stuck_after {
        worker = worker.stuck_after(time);
    }
    Ok(worker)
}

#[cfg(not(feature = "prometheus"))]
fn serve_metrics(_: Worker, _: SocketAddr, _: &Arguments) -> Result<Worker, Exit> {
    Err(Exit::Usage(
        "this program cannot serve metrics; enable the `prometheus` feature of cqrs-core"
            .to_owned(),
    ))
}

/// The queues that the transport names, `--exclude` and `--queues` select.
fn selected_queues(app: &App, arguments: &Arguments) -> Result<Vec<Arc<Queue>>, Exit> {
    let worker = if arguments.transports.is_empty() {
        app.worker()
    } else {
        app.worker().transports(&arguments.transports)
    };
    let mut queues = worker.queues().map_err(|error| Exit::Usage(error.to_string()))?;
    for name in &arguments.exclude {
        super::transport(app, name)?;
        queues.retain(|queue| *queue.name != **name);
    }
    let mut chosen: Vec<&Endpoint> =
        queues.iter().filter_map(|queue| app.inner.transport(&queue.name)).collect();
    let known = || chosen.iter().flat_map(|transport| transport.queue_names());
    if let Some(unknown) = arguments.queues.iter().find(|name| known().all(|known| known != *name))
    {
        return Err(Exit::Usage(format!(
            "none of these transports has the queue `{unknown}`; {}",
            suggest(unknown, known())
        )));
    }
    let is_named = |queue: &&str| arguments.queues.iter().any(|name| name == queue);
    chosen.retain(|one| arguments.queues.is_empty() || one.queue_names().iter().any(is_named));
    for choice in chosen.iter().filter_map(|transport| transport.capabilities.queues.as_ref()) {
        choice.select(&arguments.queues);
    }
    Ok(chosen.iter().filter_map(|transport| transport.queue.clone()).collect())
}
