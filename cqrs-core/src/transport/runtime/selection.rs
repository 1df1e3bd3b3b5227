//! The queues of a transport that has several, and which of them this process takes from.

use parking_lot::Mutex;

pub(crate) struct QueueSelection {
    pub(crate) all: Vec<String>,
    /// Empty for all.
    chosen: Mutex<Vec<String>>,
}

impl QueueSelection {
    pub(crate) fn new(all: Vec<String>) -> Self {
        Self { all, chosen: Mutex::default() }
    }

    pub(crate) fn select(&self, names: &[String]) {
        *self.chosen.lock() = names.to_vec();
    }

    /// Places in `all`.
    pub(crate) fn chosen(&self) -> Vec<usize> {
        let chosen = self.chosen.lock();
        (0..self.all.len())
            .filter(|at| chosen.is_empty() || chosen.contains(&self.all[*at]))
            .collect()
    }
}
