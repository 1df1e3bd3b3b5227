//! The operator's commands. Handlers live in your binary, so the console does too.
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

mod debug;
mod output;

use std::process::ExitCode;

use clap::Parser;

use self::output::Exit;
use crate::App;

/// Parses the process's arguments as one of the [`Commands`], and runs it.
pub async fn run(app: &App) -> ExitCode {
    /// Looks into this program's message buses.
    #[derive(Parser)]
    struct Arguments {
        #[command(subcommand)]
        command: Commands,
    }

    match Arguments::try_parse() {
        Ok(arguments) => arguments.command.run(app).await,
        Err(error) => {
            let _ = error.print();
            ExitCode::from(if error.use_stderr() { 2 } else { 0 })
        }
    }
}

/// The console as a clap subcommand, for a program with a command line of its own.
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
pub struct Commands(Action);

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// List every bus, its messages and their handlers
    #[command(alias = "debug:messenger")]
    Debug(debug::Arguments),
}

impl Commands {
    /// Runs the command against `app`.
    pub async fn run(self, app: &App) -> ExitCode {
        let outcome: Result<(), Exit> = match self.0 {
            Action::Debug(arguments) => debug::run(app, &arguments),
        };
        outcome.map_or_else(Exit::report, |()| ExitCode::SUCCESS)
    }
}

// By hand, so that the commands and their flags are not part of the Rust API.
impl clap::FromArgMatches for Commands {
    fn from_arg_matches(matches: &clap::ArgMatches) -> Result<Self, clap::Error> {
        Action::from_arg_matches(matches).map(Self)
    }

    fn update_from_arg_matches(&mut self, matches: &clap::ArgMatches) -> Result<(), clap::Error> {
        self.0.update_from_arg_matches(matches)
    }
}

impl clap::Subcommand for Commands {
    fn augment_subcommands(command: clap::Command) -> clap::Command {
        Action::augment_subcommands(command)
    }

    fn augment_subcommands_for_update(command: clap::Command) -> clap::Command {
        Action::augment_subcommands_for_update(command)
    }

    fn has_subcommand(name: &str) -> bool {
        Action::has_subcommand(name)
    }
}
