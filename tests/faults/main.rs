//! The fault-injection test, which `docs/fault-injection.md` describes and `tests/inject-faults` runs.
//!
//! The program is the conductor. It starts itself again for each sender and each worker.

#![allow(clippy::duplicate_mod, reason = "a handler cannot be generic over its database")]

mod app;
mod conductor;
mod history;
mod inject;
mod journal;
mod observer;
mod plan;
mod processes;
mod progress;
mod proxy;
mod report;
mod roles;
mod round;
mod safety;
mod servers;
mod workload;

#[path = "."]
mod on_postgres {
    type Db = sqlx::Postgres;
    pub mod load;
    pub mod services;
}

#[path = "."]
mod on_mysql {
    type Db = sqlx::MySql;
    pub mod load;
    pub mod services;
}

use std::process::ExitCode;

use clap::Parser;
use tokio::runtime::Builder;

#[derive(Parser)]
enum Command {
    /// Runs rounds of faults on one back end
    Conduct(conductor::Options),
    /// Is one of the conductor's processes
    Play(roles::Options),
}

// With few threads, several back ends can be tested at once on a small machine.
fn main() -> anyhow::Result<ExitCode> {
    match Command::parse() {
        // The proxy runs on the second thread, where the checks cannot hold it up.
        Command::Conduct(options) => Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()?
            .block_on(conductor::run(options)),
        Command::Play(options) => {
            Builder::new_current_thread().enable_all().build()?.block_on(roles::play(options))
        }
    }
}
