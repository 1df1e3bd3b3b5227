//! A command line for operators: run workers, count queues, retry failed messages, and more.
//!
//! Handlers live in your binary, so the console does too:
//!
//! ```no_run
//! use std::process::ExitCode;
//! use cqrs_core::prelude::*;
//!
//! #[tokio::main]
//! async fn main() -> anyhow::Result<ExitCode> {
//!     let app = App::builder().install()?;
//!     Ok(cqrs_core::console::run(&app).await)
//! }
//! ```
//!
//! The exit code is 0 for success, 1 for a failure and 2 for wrong usage.

mod check;
mod consume;
mod dashboard;
mod debug;
mod dispatch;
mod embedding;
mod failed;
mod input;
mod jobs;
mod listen;
mod output;
mod pause;
mod projections;
mod setup;
mod stamps;
mod stats;
mod stop;
mod subscriptions;
mod verbose;
mod workflows;

use std::process::ExitCode;

use clap::Parser;

use self::output::{EXIT_USAGE, Exit};
use crate::App;
use crate::message::text::suggest;
use crate::transport::Endpoint;

const AFTER_HELP: &str = "\
To begin:
  debug                  see what is wired
  consume -v             run a worker, and watch it
  stats                  see what waits
  failed show            see what has failed, and why

Exit codes: 0 for success, 1 for a failure, 2 for wrong usage.
Symfony Messenger's names, such as messenger:consume, work too.";

/// Parses the process's arguments as one of the [`Commands`], and runs it.
pub async fn run(app: &App) -> ExitCode {
    /// Runs and inspects this program's message buses.
    #[derive(Parser)]
    #[command(after_help = AFTER_HELP)]
    struct Arguments {
        #[command(subcommand)]
        command: Action,
    }

    match Arguments::try_parse() {
        Ok(arguments) => {
            let code = Commands(Box::new(arguments.command)).run(app).await;
            app.close().await;
            code
        }
        Err(error) => {
            // clap echoes the arguments, which may contain control characters. `report` escapes
            // them.
            if error.render().to_string().contains(|c: char| c.is_control() && c != '\n') {
                return Exit::Usage(
                    error.render().to_string().trim_start_matches("error: ").to_owned(),
                )
                .report();
            }
            let _ = error.print();
            if error.use_stderr() { ExitCode::from(EXIT_USAGE) } else { ExitCode::SUCCESS }
        }
    }
}

/// The console as a clap subcommand, for a program with a command line of its own. If the program has a
/// `pause`, `resume`, `jobs`, `workflows`, `subscriptions` or `check`, that takes the place of ours.
///
/// ```
/// #[derive(clap::Parser)]
/// enum Cli {
///     Serve,
///     #[command(flatten)]
///     Bus(cqrs_core::console::Commands),
/// }
/// ```
#[derive(Debug)]
pub struct Commands(Box<Action>);

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// List every bus, its messages and their handlers
    #[command(alias = "debug:messenger")]
    Debug(debug::Arguments),
    /// Run a worker that handles queued messages, projections, schedules and workflows
    #[command(alias = "messenger:consume", after_help = consume::AFTER_HELP)]
    Consume(Box<consume::Arguments>),
    /// Count the messages in each transport
    #[command(alias = "messenger:stats", after_help = stats::AFTER_HELP)]
    Stats(stats::Arguments),
    /// Keep all workers from taking messages from a transport, also after their restart
    Pause(pause::Arguments),
    /// Let workers take messages from a paused transport again
    Resume(pause::Arguments),
    /// Show or cancel a job, or a group of jobs
    #[command(subcommand)]
    Jobs(jobs::Action),
    /// List, show, cancel, retry or terminate the instances of workflows
    #[command(subcommand)]
    Workflows(workflows::Action),
    /// List the subscriptions to the app's topics with their lag, or remove one
    #[command(after_help = subscriptions::AFTER_HELP)]
    Subscriptions(subscriptions::Arguments),
    /// Before a deploy, find what is stored that this program could not go on with
    #[command(after_help = check::AFTER_HELP)]
    Check(check::Arguments),
    /// Tell all running workers to finish their messages and exit, as after a deploy
    #[command(alias = "messenger:stop-workers")]
    StopWorkers,
    /// Create the transports' tables and queues, or print the SQL for the tables
    #[command(alias = "messenger:setup-transports", after_help = setup::AFTER_HELP)]
    SetupTransports(setup::Arguments),
    /// Show, retry or remove the messages that have failed for good
    #[command(subcommand)]
    Failed(failed::Action),
    /// Show how far the projections have come, or rebuild one
    #[command(subcommand)]
    Projections(projections::Action),
    /// Send a message by its name on the wire
    #[command(after_help = dispatch::AFTER_HELP)]
    Dispatch(dispatch::Arguments),
    /// Serve the dashboard: the registry, the queues and the failed messages, in a browser
    #[command(after_help = dashboard::AFTER_HELP, hide = !cfg!(feature = "dashboard"))]
    Dashboard(dashboard::Arguments),
    #[command(name = "messenger:failed:show", hide = true)]
    FailedShow(failed::Show),
    #[command(name = "messenger:failed:retry", hide = true)]
    FailedRetry(failed::Retry),
    #[command(name = "messenger:failed:remove", hide = true)]
    FailedRemove(failed::Remove),
}

impl Commands {
    /// Runs the command against `app`.
    ///
    /// If the program has set no `tracing` subscriber, this sets one that prints warnings and errors.
    pub async fn run(self, app: &App) -> ExitCode {
        // If the program had no subscriber, the warnings that `build()` logged were lost, so log
        // them again. `debug` prints them anyway.
        if output::show_warnings() && !matches!(*self.0, Action::Debug(_)) {
            app.registry().log_warnings();
        }
        let outcome =
            match *self.0 {
                Action::Debug(arguments) => debug::run(app, &arguments).await,
                Action::Consume(arguments) => consume::run(app, *arguments).await,
                Action::Stats(arguments) => stats::run(app, &arguments).await,
                Action::SetupTransports(arguments) => setup::run(app, &arguments).await,
                Action::Projections(action) => projections::run(app, action).await,
                Action::Dashboard(arguments) => dashboard::run(app, arguments).await,
                Action::Pause(arguments) => pause::run(app, &arguments, true).await,
                Action::Resume(arguments) => pause::run(app, &arguments, false).await,
                Action::Jobs(action) => jobs::run(app, action).await,
                Action::Workflows(action) => workflows::run(app, action).await,
                Action::Subscriptions(arguments) => subscriptions::run(app, arguments).await,
                Action::Check(arguments) => check::run(app, &arguments).await,
                Action::StopWorkers => stop::run(app).await,
                Action::Dispatch(arguments) => dispatch::run(app, &arguments).await,
                Action::Failed(failed::Action::Show(arguments)) | Action::FailedShow(arguments) => {
                    arguments.run(app).await
                }
                Action::Failed(failed::Action::Retry(arguments))
                | Action::FailedRetry(arguments) => arguments.run(app).await,
                Action::Failed(failed::Action::Remove(arguments))
                | Action::FailedRemove(arguments) => arguments.run(app).await,
            };
        outcome.map_or_else(Exit::report, |()| ExitCode::SUCCESS)
    }
}

/// The index of the bus that an argument names.
fn bus(app: &App, name: &str) -> Result<usize, Exit> {
    let names = || app.registry().bus_names();
    names().position(|known| known == name).ok_or_else(|| {
        Exit::Usage(format!("the app has no bus `{name}`; {}", suggest(name, names())))
    })
}

/// The transport that an argument names.
fn transport<'a>(app: &'a App, name: &str) -> Result<&'a Endpoint, Exit> {
    app.inner.transport(name).ok_or_else(|| {
        let hint = suggest(name, app.inner.transports.iter().map(|known| &*known.name));
        Exit::Usage(format!("the app has no transport `{name}`; {hint}"))
    })
}

// Not derived, so that the commands and their flags are not part of the Rust API.
