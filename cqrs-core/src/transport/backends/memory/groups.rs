//! Message groups for the in-memory transport. Of the messages with one ordering key, only the head
//! can be leased, and the others are blocked.

use std::collections::{BTreeSet, HashMap};

#[derive(Default)]
pub(super) struct MessageGroups(HashMap<String, Group>);

struct Group {
    head: i64,
    blocked: BTreeSet<i64>,
}

impl MessageGroups {
    /// Adds a message to its group, and returns whether it is the head.
    pub(super) fn join(&mut self, key: &str, id: i64) -> bool {
        let group =
            self.0.entry(key.to_owned()).or_insert(Group { head: id, blocked: BTreeSet::new() });
        if group.head != id {
            group.blocked.insert(id);
        }
        group.head == id
    }

    /// If `id` is the head of its group, removes it and returns the new head.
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
