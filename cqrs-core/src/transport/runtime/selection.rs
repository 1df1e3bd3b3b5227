//! The queues of a transport that has several, and which of them this process consumes.

use parking_lot::Mutex;

pub(crate) struct QueueSelection {
    pub(crate) all: Vec<String>,
    /// The names that `consume --queues` has selected. Empty means all.
    selected: Mutex<Vec<String>>,
}

impl QueueSelection {
    pub(crate) fn new(all: Vec<String>) -> Self {
        Self { all, selected: Mutex::default() }
    }

    pub(crate) fn select(&self, names: &[String]) {
        *self.selected.lock() = names.to_vec();
    }

    /// The indexes in `all` of the queues to consume.
    pub(crate) fn selected(&self) -> Vec<usize> {
        let selected = self.selected.lock();
        (0..self.all.len())
            .filter(|at| selected.is_empty() || selected.contains(&self.all[*at]))
            .collect()
    }
}
