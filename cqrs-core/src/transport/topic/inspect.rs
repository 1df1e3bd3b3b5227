//! Implements [`Inspect`] for a subscription: its queue, and then its part of the topic's log.

use std::ops::Bound;

use async_trait::async_trait;

use super::Topic;
use super::transport::IN_LOG;
use crate::transport::inspect::{
    Entry, Inspect, Obstacle, Page, PageRequest, Section, WaitingList,
};
use crate::transport::{Packet, Position, Shelf, Transport, TransportResult};

/// Events are read with their bodies, whose sizes are not known beforehand.
const MAX_EVENTS_PER_PAGE: usize = 100;

#[async_trait]
impl Inspect for Topic {
    fn transport(&self) -> &dyn Transport {
        self
    }

    fn waiting_list(&self) -> WaitingList {
        self.inspector.waiting_list()
    }

    async fn page(&self, request: &PageRequest) -> TransportResult<Page> {
        let Some(own) = self.existing().await? else { return Ok(Page::default()) };
        let Some(after) = request.after.as_deref().and_then(|it| it.strip_prefix(IN_LOG)) else {
            let page = self.inspector.page(request).await?;
            let log = (request.section == Section::Ready).then(|| IN_LOG.to_owned());
            return Ok(Page { next: page.next.or(log), ..page });
        };
        let from = if after.is_empty() { Bound::Unbounded } else { Bound::Excluded(after) };
        let most = request.most.min(MAX_EVENTS_PER_PAGE);
        let events = self.backend.read(&own.subscriber.service, from, most).await?;
        let next = events.last().map(|(at, _)| format!("{IN_LOG}{at}"));
        let entry = |(at, packet): (String, Packet)| {
            let cursor = format!("{IN_LOG}{at}");
            let entry = Entry::new(Position::new(&cursor), cursor, packet);
            Entry { obstacle: Some(Obstacle::TopicLog), ..entry }
        };
        let wanted = events.into_iter().filter(|(_, packet)| own.subscriber.wants(packet));
        Ok(Page::new(wanted.map(entry).collect(), next))
    }

    async fn get(&self, shelf: Shelf, at: &Position) -> TransportResult<Option<Packet>> {
        match self.existing().await? {
            Some(_) if !at.as_str().starts_with(IN_LOG) => self.inspector.get(shelf, at).await,
            _ => self.peek(shelf, at).await,
        }
    }

    async fn run_now(&self, at: &Position) -> TransportResult<bool> {
        Ok(self.existing().await?.is_some() && self.inspector.run_now(at).await?)
    }

    async fn remove(&self, at: &Position) -> TransportResult<bool> {
        Ok(self.existing().await?.is_some() && self.inspector.remove(at).await?)
    }
}
