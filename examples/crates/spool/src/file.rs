//! A queue as one JSON file, which processes change under a lock.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use cqrs_core::transport::Headers;
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
pub struct State {
    /// The source of both message ids and lease tokens.
    pub counter: u64,
    pub messages: BTreeMap<u64, Message>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Message {
    pub headers: Headers,
    pub body: Vec<u8>,
    pub has_failed: bool,
    pub due: Duration,
    /// The lease's token, and the time at which it expires.
    pub lease: Option<(u64, Duration)>,
    pub crashes: u32,
}

/// The time since 1970.
pub fn now() -> Duration {
    UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Runs `change` on the file's content. What it changes is on the disk when this returns.
pub fn update<T>(path: &Path, change: impl FnOnce(&mut State) -> T) -> io::Result<T> {
    let lock = File::create(path.with_extension("lock"))?;
    lock.lock()?;
    let before =
        if path.exists() { fs::read(path)? } else { serde_json::to_vec(&State::default())? };
    let mut state: State = serde_json::from_slice(&before)?;
    let answer = change(&mut state);
    let after = serde_json::to_vec(&state)?;
    if after != before {
        // A crash leaves either the old file or the new one.
        let draft = path.with_extension("new");
        let mut file = File::create(&draft)?;
        file.write_all(&after)?;
        file.sync_all()?;
        fs::rename(draft, path)?;
        File::open(path.parent().unwrap_or(path))?.sync_all()?;
    }
    Ok(answer)
}
