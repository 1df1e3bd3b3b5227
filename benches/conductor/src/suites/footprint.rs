//! What a user's build pays. Each build is in the release profile, and runs once.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::Result;

use crate::Bench;
use crate::program::{in_repository, printed};

fn manifest(has_defaults: bool) -> String {
    let core = in_repository("cqrs-core");
    format!(
        "[workspace]\n[package]\nname = \"user\"\nedition = \"2024\"\n[dependencies]\n\
         cqrs-core = {{ path = {core:?}, default-features = {has_defaults} }}\n\
         tokio = {{ version = \"1\", features = [\"macros\", \"rt\"] }}\n\
         [profile.release]\nstrip = true\n"
    )
}

/// A program in which each handler is also dispatched to.
fn source(handlers: usize) -> String {
    let handler = |n: usize| {
        format!(
            "struct Add{n}(usize);\n\
             #[command_handler]\nasync fn add_{n}(command: Add{n}) -> usize {{ command.0 + {n} }}\n\
             async fn send_{n}() -> usize {{ command_bus().dispatch(Add{n}(1)).await.unwrap() - {n} }}\n"
        )
    };
    let items: String = (0..handlers).map(handler).collect();
    let senders: String = (0..handlers).map(|n| format!("|| Box::pin(send_{n}()), ")).collect();
    format!(
        "use cqrs_core::prelude::*;\n{items}\
         const SENDERS: &[fn() -> std::pin::Pin<Box<dyn Future<Output = usize>>>] = &[{senders}];\n\
         #[tokio::main(flavor = \"current_thread\")]\n\
         async fn main() {{ for send in SENDERS {{ assert_eq!(send().await, 1); }} }}\n"
    )
}

fn cargo(folder: &Path, arguments: &[&str]) -> Result<String> {
    let mut cargo = Command::new("cargo");
    printed(
        cargo.args(arguments).current_dir(folder).env("CARGO_TARGET_DIR", folder.join("target")),
    )
}

/// Builds and runs the program. Gives the seconds of the build, and the megabytes of the binary.
fn build(folder: &Path, handlers: usize) -> Result<(f64, f64)> {
    fs::write(folder.join("src/main.rs"), source(handlers))?;
    let (started, binary) = (Instant::now(), folder.join("target/release/user"));
    cargo(folder, &["build", "--release"])?;
    let seconds = started.elapsed().as_secs_f64();
    printed(&mut Command::new(&binary))?;
    Ok((seconds, fs::metadata(binary)?.len() as f64 / 1e6))
}

pub fn run(Bench { report, .. }: &mut Bench) -> Result<()> {
    for (row, has_defaults) in [("default features", true), ("no default features", false)] {
        eprintln!("builds with {row}");
        let project = tempfile::tempdir()?;
        let folder = project.path();
        fs::create_dir(folder.join("src"))?;
        fs::write(folder.join("src/main.rs"), "")?;
        fs::write(folder.join("Cargo.toml"), manifest(has_defaults))?;
        fs::copy(in_repository("Cargo.lock"), folder.join("Cargo.lock"))?;
        cargo(folder, &["fetch"])?;

        let tree = cargo(folder, &["tree", "--edges=no-dev", "--prefix=none"])?;
        let crates: BTreeSet<&str> =
            tree.lines().filter_map(|line| line.split(" (").next()).collect();
        let (seconds, size) = build(folder, 1)?;
        report.add("a cold build", "crates", row, Ok((crates.len() - 1) as f64));
        report.add("a cold build", "seconds", row, Ok(seconds));
        report.add("a cold build", "stripped binary, MB", row, Ok(size));
        for handlers in [10, 100, 1000].into_iter().filter(|_| !has_defaults) {
            let (row, (seconds, size)) = (format!("{handlers} handlers"), build(folder, handlers)?);
            report.add("a user's crate", "seconds", &row, Ok(seconds));
            report.add("a user's crate", "stripped binary, MB", &row, Ok(size));
        }
    }
    Ok(())
}
