//! The messages that every version of the program knows.

use std::fs::OpenOptions;
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

const PAUSE: Duration = Duration::from_millis(5);

/// Appends a line to the file `handled` in a single write, so that many processes can share the file.
pub fn note(line: &str) -> std::io::Result<()> {
    OpenOptions::new()
        .create(true)
        .append(true)
        .open("handled")?
        .write_all(format!("{line}\n").as_bytes())
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
pub struct Job(pub u32);

/// Notes the job's number.
#[command_handler]
fn job(Job(number): Job) -> std::io::Result<()> {
    note(&number.to_string())
}

pub struct Double(pub u32);

#[query_handler]
fn double(Double(number): Double) -> u32 {
    2 * number
}

/// Notes its start and its end, and in between does what its fields say.
#[as_message(transport = "async", alias = "Labour")]
#[derive(Serialize, Deserialize)]
pub struct Work {
    id: String,
    /// Waits until this file exists.
    awaits: Option<String>,
    /// Blocks the runtime's only thread until this file exists.
    blocks: Option<String>,
    /// Fails with this text, unless the file `fixed` exists.
    fails: Option<String>,
    #[serde(default)]
    aborts: bool,
    #[serde(default)]
    leaks_megabytes: usize,
}

impl Validate for Work {
    fn validate(&self) -> Result<(), Violations> {
        Violations::new().require(!self.id.is_empty(), "id", "is empty").finish()
    }
}

#[command_handler]
async fn work(work: Work, context: Context) -> anyhow::Result<()> {
    note(&format!(
        "start {} from {} attempt {}",
        work.id,
        context.transport().unwrap_or("caller"),
        context.attempt()
    ))?;
    if work.aborts {
        std::process::abort();
    }
    while work.awaits.as_ref().is_some_and(|file| !Path::new(file).exists()) {
        tokio::time::sleep(PAUSE).await;
    }
    while work.blocks.as_ref().is_some_and(|file| !Path::new(file).exists()) {
        std::thread::sleep(PAUSE);
    }
    std::hint::black_box(vec![1_u8; work.leaks_megabytes << 20].leak());
    if let Some(text) = work.fails.filter(|_| !Path::new("fixed").exists()) {
        return Err(anyhow::anyhow!("the root cause").context(text));
    }
    Ok(note(&format!("end {}", work.id))?)
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Item(u32);

/// The batch with item 15 waits for the file `go`.
#[command_handler(batch_size = 10, batch_wait = "1h")]
async fn items(batch: Batch<Item>) -> std::io::Result<()> {
    let numbers: Vec<_> = batch.iter().map(|item| item.0).collect();
    note(&format!("batch {numbers:?}"))?;
    while numbers.contains(&15) && !Path::new("go").exists() {
        tokio::time::sleep(PAUSE).await;
    }
    numbers.iter().try_for_each(|number| note(&format!("item {number}")))
}

#[as_message]
#[derive(Serialize, Deserialize)]
struct Sum(u32, u32);

#[command_handler]
fn sum(Sum(a, b): Sum) -> Result<u32, &'static str> {
    a.checked_add(b).ok_or("too much")
}

#[as_message]
#[derive(Event, Serialize, Deserialize)]
struct Pinged;

#[event_subscriber]
fn pinged(_: &Pinged) -> std::io::Result<()> {
    note("pinged")
}
