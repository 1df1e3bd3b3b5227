//! Messages that have to keep their order. The variable `STEPS` turns them on.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

/// An ordering key, and the message's sequence number within that key.
#[as_message(transport = "async", ordering_key = 0)]
#[derive(Serialize, Deserialize)]
struct Step(u32, u32);

/// One attempt in twenty fails, and one in four is slow enough to be overtaken.
#[command_handler]
async fn step(Step(key, place): Step) -> anyhow::Result<()> {
    let chance = RandomState::new().hash_one(());
    anyhow::ensure!(!chance.is_multiple_of(20), "bad luck");
    if chance % 4 == 1 {
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    Ok(crate::note(&format!("{key} {place}"))?)
}

/// Its handler dispatches the `Work` with the ordering key `one`.
#[as_message]
#[derive(Serialize, Deserialize)]
struct InLine(crate::jobs::Work);

#[command_handler]
async fn in_line(InLine(work): InLine) -> anyhow::Result<()> {
    Ok(command_bus().dispatch_with(work, OrderingKey::new("one")).await?)
}
