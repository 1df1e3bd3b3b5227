//! A program for the tests that need real processes. Handlers write to the file `handled`.

mod jobs;
mod newer;
mod sales;
mod steps;
mod timed;

use std::process::ExitCode;
use std::time::{Duration, UNIX_EPOCH};

use cqrs_core::AppBuilder;
use cqrs_core::prelude::*;

use self::jobs::{Double, Job, note};

/// A variable such as `NEWER` adds the module of that name. `CLOCK` stops the clock at so many seconds.
fn builder() -> AppBuilder {
    let is_on = |module: &&str| std::env::var_os(module.to_uppercase()).is_some();
    let modules = ["newer", "sales", "steps", "timed"].into_iter().filter(is_on).chain(["jobs"]);
    let mut builder = App::builder()
        .only_modules(modules.map(|module| format!("shop::{module}")))
        .allow_console_commands(["stats"]);
    if let Some(seconds) = std::env::var("CLOCK").ok().and_then(|text| text.parse().ok()) {
        builder = builder.clock(move || UNIX_EPOCH + Duration::from_secs(seconds));
    }
    if let Ok(dsn) = std::env::var("DATABASE") {
        builder = builder.database(sqlx::SqlitePool::connect_lazy(&dsn).expect("it is SQLite's"));
    }
    match std::env::var_os("RESET") {
        Some(_) => builder.reset_between_messages(|| async { note("reset") }),
        None => builder,
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<ExitCode> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["without-set-up"] => {
            println!("{}", query_bus().ask(Double(21)).await?);
            command_bus().dispatch(Job(7)).await?;
        }
        ["handle-before-install"] => {
            let early = command_bus();
            let app = builder().transport("async", "in-memory://").install()?;
            early.dispatch(Job(1)).await?;
            println!("{}", app.worker().until_empty().run().await?.handled());
        }
        ["install-twice"] => drop((App::builder().install()?, App::builder().install()?)),
        ["send", first, last] => {
            builder().install()?;
            command_bus().dispatch_all((first.parse()?..=last.parse()?).map(Job)).await?;
        }
        ["send-once"] => {
            builder().install()?;
            let stamps = (Deduplicate::new("one"), Delay(Duration::from_millis(1)));
            command_bus().dispatch_with(Job(1), stamps).await?;
        }
        ["send-via", transport] => {
            builder().install()?;
            command_bus().dispatch_with(Job(1), Via::new(transport)).await?;
        }
        ["work"] => {
            println!("{}", builder().install()?.worker().until_empty().run().await?.handled())
        }
        ["serve"] => println!("{}", builder().install()?.worker().run().await?),
        _ => {
            let app = builder().install()?;
            // Spawned, to show that a program can run the console on any task.
            return Ok(tokio::spawn(async move { cqrs_core::console::run(&app).await }).await?);
        }
    }
    Ok(ExitCode::SUCCESS)
}
