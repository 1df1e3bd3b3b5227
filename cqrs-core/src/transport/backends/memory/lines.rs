//! Order per key: which message has each key's turn, and which stand behind it.

use std::collections::{BTreeSet, HashMap};

#[derive(Default)]
pub(super) struct Lines(HashMap<String, Line>);

struct Line {
    turn: i64,
    behind: BTreeSet<i64>,
}

impl Lines {
    /// Puts a message into its line, and tells whether it has the turn.
    pub(super) fn join(&mut self, key: &str, id: i64) -> bool {
        let line =
            self.0.entry(key.to_owned()).or_insert(Line { turn: id, behind: BTreeSet::new() });
        line.behind.extend((line.turn != id).then_some(id));
        line.turn == id
    }

    /// Ends the turn of `id`, if it has it, and returns the message that has it now.
    pub(super) fn pass_on(&mut self, key: &str, id: i64) -> Option<i64> {
        let line = self.0.get_mut(key).filter(|line| line.turn == id)?;
        let next = line.behind.pop_first();
        match next {
            Some(next) => line.turn = next,
            None => drop(self.0.remove(key)),
        }
        next
    }

    pub(super) fn is_behind(&self, key: &str, id: i64) -> bool {
        self.0.get(key).is_some_and(|line| line.behind.contains(&id))
    }

    pub(super) fn all_behind(&self) -> impl Iterator<Item = &i64> {
        self.0.values().flat_map(|line| &line.behind)
    }
}
