//! Makes in-process requests through one contender. Its programs take `CONTENDER ROUNDS THREADS`, and
//! print the rounds per second as JSON. They differ in how many other handlers are registered.

mod ours;
mod peers;

use std::cell::Cell;
use std::hint::black_box;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};

thread_local! {
    static HEARD: Cell<u64> = const { Cell::new(0) };
}

/// Registers that many commands and as many queries.
#[macro_export]
macro_rules! others {
    ($count:literal) => {
        seq_macro::seq!(N in 0..$count {
            struct OtherCommand~N;
            struct OtherQuery~N;

            #[cqrs_core::command_handler]
            async fn other_command~N(_: OtherCommand~N) {}

            #[cqrs_core::query_handler]
            async fn other_query~N(_: OtherQuery~N) {}
        });
    };
}

pub fn main() -> Result<()> {
    let [contender, rounds, threads] = &std::env::args().skip(1).collect::<Vec<String>>()[..]
    else {
        bail!("give CONTENDER ROUNDS THREADS, or use `benches/run`")
    };
    let (rounds, threads): (u64, u64) = (rounds.parse()?, threads.parse()?);
    let background = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
    let buses = background.block_on(async { ours::install(contender) })?;
    let one = || one_thread(contender, rounds, &buses);
    let started = Instant::now();
    std::thread::scope(|scope| {
        let all: Vec<_> = (0..threads).map(|_| scope.spawn(one)).collect();
        all.into_iter().try_for_each(|thread| thread.join().expect("it has panicked"))
    })?;
    println!("{{\"rate\": {}}}", (threads * rounds) as f64 / started.elapsed().as_secs_f64());
    Ok(())
}

/// The conductor names this function to callgrind, which counts only the instructions inside it.
#[inline(never)]
fn one_thread(contender: &str, rounds: u64, buses: &ours::Buses) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    runtime.block_on(run(contender, rounds, buses))
}

async fn run(contender: &str, rounds: u64, buses: &ours::Buses) -> Result<()> {
    let answered: Option<u64> = match peers::run(contender, rounds).await {
        None => ours::run(contender, rounds, buses).await,
        answered => answered,
    };
    let answered: u64 =
        answered.with_context(|| format!("no contender is called `{contender}`"))?;
    let sum = rounds * (rounds + 1) / 2;
    let heard = if contender.contains("with an event") { sum } else { 0 };
    let is_complete = [(sum, heard), (0, 3 * sum)].contains(&(answered, HEARD.get()));
    ensure!(is_complete, "`{contender}` did not handle every message");
    Ok(())
}

/// A handler answers `n` with `n + 1`. For an event, `request` gives 0.
async fn repeat(rounds: u64, mut request: impl AsyncFnMut(u64) -> u64) -> u64 {
    let mut sum: u64 = 0;
    for number in 0..rounds {
        sum += black_box(request(black_box(number)).await);
    }
    sum
}

/// The body of every subscriber.
fn hear(number: u64) {
    HEARD.set(HEARD.get() + black_box(number) + 1);
}
