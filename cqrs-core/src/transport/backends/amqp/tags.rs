//! Tracks a channel's unsettled delivery tags, so that one frame with `multiple` can settle many.

use std::collections::BTreeSet;

/// The tags that are not settled yet. The server numbers a channel's deliveries from 1.
#[derive(Default)]
pub(super) struct OpenTags {
    highest: u64,
    open: BTreeSet<u64>,
}

impl OpenTags {
    /// Records a delivery. All lower tags count as delivered too, whether or not they have been
    /// seen.
    pub(super) fn delivered(&mut self, tag: u64) {
        self.open.extend(self.highest + 1..=tag);
        self.highest = self.highest.max(tag);
    }

    /// Records that `tags` are settled. Call this only once the server has confirmed it.
    pub(super) fn settled(&mut self, tags: &[u64]) {
        for tag in tags {
            self.open.remove(tag);
        }
    }

    /// How many of the sorted `tags`, from the first on, one frame can settle without covering any
    /// other delivery.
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
