//! A program for the tests that need real processes. Handlers write to the file `handled`.

use std::fs::OpenOptions;
use std::io::Write;
use std::process::ExitCode;

use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Job(u32);

/// Notes the job's number.
#[command_handler]
fn job(Job(number): Job) -> std::io::Result<()> {
    note(&number.to_string())
}

struct Double(u32);

#[query_handler]
fn double(Double(number): Double) -> u32 {
    2 * number
}

/// One write of one line, so that many processes can share the file.
fn note(line: &str) -> std::io::Result<()> {
    OpenOptions::new()
        .create(true)
        .append(true)
        .open("handled")?
        .write_all(format!("{line}\n").as_bytes())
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
        ["send-via", transport] => {
            App::builder().install()?;
            command_bus().dispatch_with(Job(1), Via::new(transport)).await?;
        }
        ["work"] => {
            println!("{}", App::builder().install()?.worker().until_empty().run().await?.handled())
        }
        _ => return Ok(cqrs_core::console::run(&App::builder().install()?).await),
    }
    Ok(ExitCode::SUCCESS)
}
