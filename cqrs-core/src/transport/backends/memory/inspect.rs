//! Implements [`Inspect`] for the in-memory transport.

use std::time::UNIX_EPOCH;

use async_trait::async_trait;

use super::{MemoryTransport, Stored};
use crate::transport::inspect::{Entry, Inspect, Obstacle, Page, PageRequest, Section};
use crate::transport::{Position, Shelf, Transport, TransportResult};

#[async_trait]
impl Inspect for MemoryTransport {
    fn transport(&self) -> &dyn Transport {
        self
    }

    async fn page(&self, request: &PageRequest) -> TransportResult<Page> {
        let mut state = self.queue.lock();
        state.recover_abandoned();
        let (now, section) = (state.now(), request.section);
        let is_in_section = |(id, message): &(&i64, &Stored)| {
            let is_leased = state.leased.contains_key(id);
            match (message.shelf, section) {
                (Shelf::Failed, _) | (_, Section::Failed) => message.shelf == section.shelf(),
                (_, Section::Queued) => true,
                (_, Section::Running) => is_leased,
                (_, Section::Ready) => !is_leased && message.due <= now,
                (_, Section::Delayed) => !is_leased && message.due > now,
            }
        };
        // Sorted by this key, the messages are in the section's order.
        let sign = if section.is_newest_first() { -1 } else { 1 };
        let key = |(id, message): (&i64, &Stored)| {
            let due = message.due - state.first_sent_at.unwrap_or(message.due);
            (i128::from(sign) * due.as_nanos() as i128, sign * id)
        };
        let after = request.after.as_deref().and_then(|cursor| {
            let (due, id) = cursor.split_once(':')?;
            Some((due.parse().ok()?, id.parse().ok()?))
        });
        let all = state.messages.iter().filter(is_in_section).map(key);
        let mut keys: Vec<_> = all.filter(|key| Some(*key) > after).collect();
        keys.sort_unstable();

        let unix_now = UNIX_EPOCH.elapsed().unwrap_or_default();
        let entry = |(due, signed_id): &(i128, i64)| {
            let id = signed_id.abs();
            let Stored { packet, due: at, .. } = &state.messages[&id];
            let time = (unix_now + (*at - now)).saturating_sub(now - *at);
            let is_blocked =
                packet.ordering_key().is_some_and(|it| state.groups.is_blocked(it, id));
            Entry {
                time: time.as_millis().try_into().ok(),
                obstacle: is_blocked.then_some(Obstacle::OrderingKey),
                ..Entry::new(Position::new(id), format!("{due}:{signed_id}"), packet.clone())
            }
        };
        let entries: Vec<_> = keys.iter().take(request.most).map(entry).collect();
        let next = entries.last().filter(|_| keys.len() > entries.len());
        let next = next.map(|last| last.cursor.clone());
        Ok(Page::new(entries, next))
    }
}
