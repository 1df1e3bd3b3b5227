//! Reads an app's failure stores.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::bus::Hub;
use crate::codec::{Headers, History, Packet, header};
use crate::message::BusError;
use crate::transport::{Position, Queue, Shelf};

const PAGE: usize = 500;

/// A message in a failure store, without its body.
#[derive(Clone)]
pub(crate) struct Record {
    pub(crate) queue: Arc<Queue>,
    pub(super) shelf: Shelf,
    pub(crate) position: Position,
    pub(crate) headers: Headers,
    pub(crate) history: History,
}

impl Record {
    /// The message's id. One that another program put straight into a failure transport has none.
    pub(crate) fn id(&self) -> String {
        self.headers
            .get(header::ID)
            .cloned()
            .unwrap_or_else(|| format!("{}:{}", self.queue.name, self.position))
    }

    pub(crate) fn name(&self) -> &str {
        self.history
            .name
            .as_ref()
            .or(self.headers.get(header::TYPE))
            .map_or("(no type)", String::as_str)
    }

    /// The transport to which it was sent.
    pub(crate) fn origin(&self) -> &str {
        self.history.origin.as_deref().unwrap_or(&self.queue.name)
    }

    /// The body, unless the message has gone meanwhile.
    pub(crate) async fn body(&self) -> Result<Option<bytes::Bytes>, BusError> {
        let (shelf, position) = (self.shelf, self.position.clone());
        let packet =
            self.queue.call(|backend| async move { backend.peek(shelf, &position).await }).await;
        Ok(packet
            .map_err(|error| self.queue.failed("cannot be read", error))?
            .map(|packet| packet.body))
    }
}

/// Walks through failure stores a page at a time, oldest first within each.
pub(crate) struct Records {
    shelves: VecDeque<(Arc<Queue>, Shelf)>,
    from: Option<Position>,
}

impl Records {
    /// The back end's own store of each of the app's transports, and the queue of each failure transport.
    pub(crate) fn new(hub: &Hub) -> Self {
        let shelves = hub
            .transports
            .iter()
            .filter(|transport| transport.is_consumed || transport.holds_failures)
            .flat_map(|transport| {
                let shelves: &[Shelf] = if transport.holds_failures {
                    &[Shelf::Queue, Shelf::Failed]
                } else {
                    &[Shelf::Failed]
                };
                shelves.iter().filter_map(|shelf| Some((transport.queue.clone()?, *shelf)))
            });
        Self { shelves: shelves.collect(), from: None }
    }

    /// `None` after the last page. Removing what it has returned does not disturb it.
    pub(crate) async fn next_page(&mut self) -> Result<Option<Vec<Record>>, BusError> {
        while let Some((queue, shelf)) = self.shelves.front().cloned() {
            let from: Option<Position> = self.from.clone();
            let page = queue
                .call(|backend| async move { backend.browse(shelf, from.as_ref(), PAGE).await })
                .await;
            let page: Vec<(Position, Headers)> =
                page.map_err(|error| queue.failed("cannot be read", error))?;
            self.from = page.last().map(|(position, _)| position.clone());
            if page.is_empty() {
                self.shelves.pop_front();
                continue;
            }
            let record = |(position, headers): (Position, Headers)| {
                let packet: Packet = Packet { headers, ..Packet::default() };
                Record {
                    queue: Arc::clone(&queue),
                    shelf,
                    position,
                    history: History::of(&packet),
                    headers: packet.headers,
                }
            };
            return Ok(Some(page.into_iter().map(record).collect()));
        }
        Ok(None)
    }
}
