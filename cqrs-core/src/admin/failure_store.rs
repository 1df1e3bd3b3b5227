//! Reads an app's failure stores (dead-letter queues).
//!
//! A failed message is in one of three places: the store that a back end keeps for its transport,
//! the queue of a failure transport, or the outbox's store for messages that a transport has
//! refused. [`FailureStoreReader`] pages through all three.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::bus::AppInner;
use crate::codec::{Headers, History, Packet, header};
use crate::message::BusError;
use crate::transport::{Position, Queue, Shelf};

const PAGE_SIZE: usize = 500;

/// A message in a failure store, without its body.
#[derive(Clone)]
pub(crate) struct FailedMessage {
    /// The queue that stores the message now.
    pub(crate) queue: Arc<Queue>,
    pub(crate) shelf: Shelf,
    pub(crate) position: Position,
    pub(crate) headers: Headers,
    pub(crate) history: History,
}

/// Identifies a [`FailedMessage`] across HTTP requests.
#[derive(Serialize, Deserialize)]
pub(crate) struct Location {
    store: String,
    is_in_queue: bool,
    position: String,
    id: String,
}

impl Location {
    fn shelf(&self) -> Shelf {
        if self.is_in_queue { Shelf::Queue } else { Shelf::Failed }
    }
}

async fn peek(queue: &Queue, shelf: Shelf, position: Position) -> Result<Option<Packet>, BusError> {
    let packet = queue.call(|backend| async move { backend.peek(shelf, &position).await }).await;
    packet.map_err(|error| queue.failed("cannot be read", error))
}

impl FailedMessage {
    fn new(queue: &Arc<Queue>, shelf: Shelf, position: Position, headers: Headers) -> Self {
        let packet = Packet { headers, ..Packet::default() };
        Self {
            queue: Arc::clone(queue),
            shelf,
            position,
            history: History::from_packet(&packet),
            headers: packet.headers,
        }
    }

    pub(crate) fn location(&self) -> Location {
        Location {
            store: self.queue.name.to_string(),
            is_in_queue: self.shelf == Shelf::Queue,
            position: self.position.to_string(),
            id: self.id(),
        }
    }

    /// The message's id. A message that another program wrote straight to a failure transport has
    /// none, so its queue and position stand in.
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

    /// The transport to which the message was first sent.
    pub(crate) fn origin(&self) -> &str {
        self.history.origin.as_deref().unwrap_or(&self.queue.name)
    }

    /// Loads the body. Returns `None` if the message has left the store meanwhile.
    pub(crate) async fn body(&self) -> Result<Option<Bytes>, BusError> {
        Ok(peek(&self.queue, self.shelf, self.position.clone()).await?.map(|packet| packet.body))
    }
}

/// Walks through failure stores a page at a time, oldest first within each.
pub(crate) struct FailureStoreReader {
    /// The stores that are left to read, the current one first.
    shelves: VecDeque<(Arc<Queue>, Shelf)>,
    /// The last position that was read in the current store.
    from: Option<Position>,
    /// The app's topics. Other services may keep their failures of these in the same failure transport.
    topics: Vec<Arc<Queue>>,
}

impl FailureStoreReader {
    /// Starts at the beginning. Reads the back end's own store of each transport, the queue of each
    /// failure transport, and the outbox's store for each transport.
    pub(crate) fn new(app: &AppInner) -> Self {
        let shelves = app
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
        // An app for tests has its transports in memory, which refuse nothing.
        let storage = app.database.as_ref().filter(|_| !app.is_for_tests());
        let own = app.transports.iter().filter(|transport| transport.is_consumed);
        let refused =
            own.filter_map(|transport| storage?.outbox_failure_store(transport.queue.as_ref()?));
        let refused = refused.map(|store| (Arc::clone(store), Shelf::Failed));
        let topics = super::subscriptions::topics(app).cloned().collect();
        Self { shelves: shelves.chain(refused).collect(), from: None, topics }
    }

    /// Starts after `location`. Returns `None` if the app has no such store.
    pub(crate) fn after(app: &AppInner, location: &Location) -> Option<Self> {
        let Self { mut shelves, topics, .. } = Self::new(app);
        let at = shelves.iter().position(|(queue, shelf)| {
            *queue.name == location.store && *shelf == location.shelf()
        })?;
        Some(Self {
            shelves: shelves.split_off(at),
            from: Some(Position::new(&location.position)),
            topics,
        })
    }

    /// The message at `location` with its body, if it is still there.
    pub(crate) async fn find(
        app: &AppInner,
        location: &Location,
    ) -> Result<Option<(FailedMessage, Bytes)>, BusError> {
        let Some((queue, shelf)) =
            Self::after(app, location).and_then(|mut all| all.shelves.pop_front())
        else {
            return Ok(None);
        };
        let position = Position::new(&location.position);
        let found = peek(&queue, shelf, position.clone()).await?;
        let found = found.map(|packet| {
            (FailedMessage::new(&queue, shelf, position, packet.headers), packet.body)
        });
        // A back end may reuse a position for another message.
        Ok(found.filter(|(record, _)| record.id() == location.id))
    }

    /// Returns `None` after the last page. The caller may remove returned messages between calls.
    pub(crate) async fn next_page(&mut self) -> Result<Option<Vec<FailedMessage>>, BusError> {
        while let Some((queue, shelf)) = self.shelves.front().cloned() {
            let from = self.from.clone();
            let page = queue
                .call(
                    |backend| async move { backend.browse(shelf, from.as_ref(), PAGE_SIZE).await },
                )
                .await;
            let page = page.map_err(|error| queue.failed("cannot be read", error))?;
            self.from = page.last().map(|(position, _)| position.clone());
            if page.is_empty() {
                self.shelves.pop_front();
                continue;
            }
            let record = |(position, headers)| FailedMessage::new(&queue, shelf, position, headers);
            let own: Vec<_> = page.into_iter().map(record).filter(|it| self.is_own(it)).collect();
            if !own.is_empty() {
                return Ok(Some(own));
            }
        }
        Ok(None)
    }

    fn is_own(&self, record: &FailedMessage) -> bool {
        let origin = self.topics.iter().find(|topic| *topic.name == *record.origin());
        !origin.is_some_and(|it| it.settings.is_other_service(record.history.reader.as_deref()))
    }
}
