//! A program for the tests that need real processes. Handlers write to the file `handled`.

mod jobs;
mod newer;

use std::process::ExitCode;

use cqrs_core::AppBuilder;
use cqrs_core::prelude::*;

use self::jobs::{Double, Job, note};

/// The variable `NEWER` makes this the next version of the program, which knows one more message.
fn builder() -> AppBuilder {
    let newer: Option<&str> = std::env::var_os("NEWER").map(|_| "shop::newer");
    let builder: AppBuilder = App::builder()
        .only_modules(newer.into_iter().chain(["shop::jobs"]))
        .allow_console_commands(["stats"]);
    match std::env::var_os("RESET") {
        Some(_) => builder.reset_between_messages(|| async { note("reset") }),
        None => builder,
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<ExitCode> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<&str>>()[..] {
        ["without-set-up"] => {
            println!("{}", query_bus().ask(Double(21)).await?);
            command_bus().dispatch(Job(7)).await?;
        }
        ["handle-before-install"] => {
            let early: CommandBus = command_bus();
            let app: App = App::builder().transport("async", "in-memory://").install()?;
            early.dispatch(Job(1)).await?;
            println!("{}", app.worker().until_empty().run().await?.handled());
        }
        ["install-twice"] => drop((App::builder().install()?, App::builder().install()?)),
        ["send", first, last] => {
            App::builder().install()?;
            command_bus().dispatch_all((first.parse()?..=last.parse()?).map(Job)).await?;
        }
        ["send-once"] => {
            App::builder().install()?;
            let stamps = (Deduplicate::new("one"), Delay(std::time::Duration::from_millis(1)));
            command_bus().dispatch_with(Job(1), stamps).await?;
        }
        ["send-via", transport] => {
            App::builder().install()?;
            command_bus().dispatch_with(Job(1), Via::new(transport)).await?;
        }
        ["work"] => {
            println!("{}", App::builder().install()?.worker().until_empty().run().await?.handled())
        }
        ["serve"] => println!("{}", builder().install()?.worker().run().await?),
        _ => {
            let app: App = builder().install()?;
            // Spawned, to show that a program can run the console on any task.
            return Ok(tokio::spawn(async move { cqrs_core::console::run(&app).await }).await?);
        }
    }
    Ok(ExitCode::SUCCESS)
}
