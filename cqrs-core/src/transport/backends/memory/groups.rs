//! Order per key: which message has each key's turn, and which stand behind it.

use std::collections::{BTreeSet, HashMap};

#[derive(Default)]
pub(super) struct MessageGroups(HashMap<String, Group>);

struct Group {
    head: i64,
    blocked: BTreeSet<i64>,
}

impl MessageGroups {
    /// Puts a message into its line, and tells whether it has the turn.
    pub(super) fn join(&mut self, key: &str, id: i64) -> bool {
        let group =
            self.0.entry(key.to_owned()).or_insert(Group { head: id, blocked: BTreeSet::new() });
        if group.head != id {
            group.blocked.insert(id);
        }
        group.head == id
    }

    /// Ends the turn of `id`, if it has it, and returns the message that has it now.
    pub(super) fn advance(&mut self, key: &str, id: i64) -> Option<i64> {
        let group = self.0.get_mut(key).filter(|group| group.head == id)?;
        let next = group.blocked.pop_first();
        match next {
            Some(next) => group.head = next,
            None => drop(self.0.remove(key)),
        }
        next
    }

    pub(super) fn is_blocked(&self, key: &str, id: i64) -> bool {
        self.0.get(key).is_some_and(|group| group.blocked.contains(&id))
    }

    pub(super) fn all_blocked(&self) -> impl Iterator<Item = &i64> {
        self.0.values().flat_map(|group| &group.blocked)
    }
}
