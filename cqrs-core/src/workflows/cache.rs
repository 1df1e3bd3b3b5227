//! Keeps the functions of instances with long histories between two wake-ups, so that a step does not
//! cost a replay of all before it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::replay::Execution;
use crate::message::MessageId;

/// A history with fewer rows is replayed in about the time that it takes to read one.
const MIN_ROWS: u32 = 8;
const MAX_INSTANCES: usize = 1000;
const MAX_IDLE_TIME: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Cache(Mutex<HashMap<MessageId, (Execution, Instant)>>);

impl Cache {
    pub(crate) fn take(&self, instance: MessageId) -> Option<Execution> {
        Some(self.0.lock().remove(&instance)?.0)
    }

    /// In a full cache, the shortest history makes way, since it is the cheapest to replay.
    pub(crate) fn put(&self, instance: MessageId, execution: Execution) {
        if execution.length() < MIN_ROWS {
            return;
        }
        let mut all = self.0.lock();
        all.insert(instance, (execution, Instant::now()));
        let is_full = all.len() > MAX_INSTANCES;
        let shortest = is_full.then(|| all.iter().min_by_key(|(_, (it, _))| it.length()));
        let evicted = shortest.flatten().map(|(id, _)| *id).and_then(|id| all.remove(&id));
        // A function's variables may have destructors of the user's.
        drop(all);
        drop(evicted);
    }

    pub(crate) fn evict_idle(&self) {
        let mut all = self.0.lock();
        let evicted: Vec<_> = all.extract_if(|_, (_, at)| at.elapsed() > MAX_IDLE_TIME).collect();
        all.shrink_to_fit();
        drop(all);
        drop(evicted);
    }
}
