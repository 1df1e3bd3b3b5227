//! The workflow `script`, which does what its input lists. Each database has its own handlers for the steps.

use std::collections::BTreeMap;
use std::sync::{Arc, Barrier, Mutex};
use std::time::Duration;

pub use cqrs_core::workflows::{Flow, StepError, Wait, Winner, WorkflowState, workflow};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};

pub use self::How::*;
pub use self::Op::*;
use crate::support::*;

pub const MODULE: &str = module_path!();
pub const HOUR: u64 = 3_600_000;

/// By an instance's key, the barrier at which its next [`Pause`] waits twice.
pub static PAUSES: Mutex<BTreeMap<u64, Arc<Barrier>>> = Mutex::new(BTreeMap::new());

/// Writes its number, and returns it.
#[as_message]
#[derive(Command, Serialize, Deserialize)]
#[command(output = String, error = anyhow::Error)]
pub struct Write(pub i64, pub How);

/// The same, in the transport `async`.
#[as_message(transport = "async", result)]
#[derive(Command, Serialize, Deserialize)]
#[command(output = String, error = anyhow::Error)]
pub struct WriteThere(pub i64, pub How);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum How {
    Plain,
    /// Waits for the line `go` and its number, before it writes.
    Held,
    /// Fails until the line `fixed`.
    Failing,
    /// Fails at its first attempt.
    Flaky,
    Large,
}

#[as_message]
#[derive(Event, Serialize, Deserialize)]
pub struct Answered {
    pub key: u64,
    pub number: i64,
}

/// Its result has the results of its steps, and the numbers of its events. A timeout gives -1.
#[as_message(workflow)]
#[derive(Clone, Command, Serialize, Deserialize)]
#[command(output = Vec<i64>)]
pub struct Script {
    pub key: u64,
    pub ops: Vec<Op>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Op {
    Local(i64, How),
    Routed(i64, How),
    /// A local step with the last result.
    Again(How),
    Undo(i64, How),
    Sleep(u64),
    Next,
    NextWithin(u64),
    Join(Vec<Vec<Op>>),
    Race(Vec<Op>, Vec<Op>),
    Child(u64, Vec<Op>),
    Restart(Vec<Op>),
    Fail,
    Panic,
    Foreign,
    /// Holds up one run or replay of the function, if [`PAUSES`] says so.
    Pause,
}

#[workflow(name = "script", key = key)]
async fn script(
    Script { key, ops }: Script,
    flow: Flow,
    answers: Wait<Answered>,
) -> anyhow::Result<Vec<i64>> {
    perform(&(key, flow, answers), &ops).await
}

fn perform<'a>(
    all: &'a (u64, Flow, Wait<Answered>),
    ops: &'a [Op],
) -> BoxFuture<'a, anyhow::Result<Vec<i64>>> {
    let (key, flow, answers) = all;
    async move {
        let mut got: Vec<i64> = Vec::new();
        for op in ops {
            match op {
                Local(n, how) => got.push(flow.run(Write(*n, *how)).await?.parse()?),
                Routed(n, how) => got.push(flow.run(WriteThere(*n, *how)).await?.parse()?),
                Again(how) => drop(flow.run(Write(got[got.len() - 1], *how)).await?),
                Undo(n, how) => flow.compensate(Write(*n, *how)),
                Sleep(millis) => flow.sleep(Duration::from_millis(*millis)).await?,
                Next => got.push(answers.next().await?.number),
                NextWithin(millis) => got.push(
                    answers
                        .next_within(Duration::from_millis(*millis))
                        .await?
                        .map_or(-1, |it| it.number),
                ),
                Join(branches) => {
                    for branch in join_all(branches.iter().map(|ops| perform(all, ops))).await {
                        got.extend(branch?);
                    }
                }
                Race(first, second) => {
                    let (Winner::First(won) | Winner::Second(won)) =
                        flow.race(perform(all, first), perform(all, second)).await;
                    got.extend(won?);
                }
                Child(key, ops) => {
                    got.extend(flow.run(Script { key: *key, ops: ops.clone() }).await?)
                }
                Restart(ops) => return flow.restart(Script { key: *key, ops: ops.clone() }).await,
                Fail => anyhow::bail!("it is not paid"),
                Panic => panic!("it has a bug"),
                Foreign => tokio::time::sleep(FOREVER).await,
                Pause => {
                    let Some(barrier) = PAUSES.lock().unwrap().remove(key) else { continue };
                    tokio::task::block_in_place(|| (barrier.wait(), barrier.wait()));
                }
            }
        }
        Ok(got)
    }
    .boxed()
}
