//! The deliveries of one channel that have yet to be settled.

use std::collections::BTreeSet;

/// The server numbers a channel's deliveries from 1.
#[derive(Default)]
pub(super) struct OpenTags {
    highest: u64,
    open: BTreeSet<u64>,
}

impl OpenTags {
    /// Those before it count too, whether or not they have been seen.
    pub(super) fn delivered(&mut self, tag: u64) {
        self.open.extend(self.highest + 1..=tag);
        self.highest = self.highest.max(tag);
    }

    /// Only once the server has heard of it.
    pub(super) fn settled(&mut self, tags: &[u64]) {
        for tag in tags {
            self.open.remove(tag);
        }
    }

    /// How many of the first of these sorted tags one frame can settle, along with no other delivery.
    pub(super) fn leading(&self, tags: &[u64]) -> usize {
        self.open.iter().zip(tags).take_while(|(open, tag)| open == tag).count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_frame_never_covers_a_delivery_that_is_still_open() {
        let mut tags = OpenTags::default();
        tags.delivered(5);
        tags.delivered(4);
        assert_eq!(tags.leading(&[2, 3]), 0);
        assert_eq!(tags.leading(&[1, 2, 4, 5]), 2);
        tags.settled(&[3]);
        assert_eq!(tags.leading(&[1, 2, 4, 5]), 4);
    }
}
