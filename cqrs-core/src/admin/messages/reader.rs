//! Reads several stores as one list, newest first. A store that cannot be read hides no other.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde::Serialize;

use super::store::{Store, StoredMessage};
use crate::bus::AppInner;
use crate::transport::Queue;
use crate::transport::inspect::PageRequest;

// The pages of a store grow, so that the first messages come quickly and a search takes few round trips.
const FIRST_PAGE_LENGTH: usize = 32;
const MAX_PAGE_LENGTH: usize = 1000;
const PAGE_GROWTH: usize = 8;

/// How far a reader has come in each store, by the store's key. An empty text marks the store's end.
pub(crate) type Cursor = BTreeMap<String, String>;

/// A store that could not be read to its end.
#[derive(Serialize)]
pub(crate) struct Unread {
    /// Its key, or nothing if its further pages can still be read.
    pub(crate) store: String,
    pub(crate) error: String,
    /// Whether it may well have had a wanted message. See [`Store::is_unlikely`].
    #[serde(skip)]
    pub(crate) matters: bool,
}

pub(crate) struct Reader {
    sources: Vec<Source>,
    ids: Arc<[String]>,
    /// The app's topics. Other services may keep their failures of these in the same failure transport.
    topics: Vec<Arc<Queue>>,
    /// When to stop fetching pages, and how long to wait for one.
    limits: Option<(Instant, Duration)>,
    polls: bool,
    has_fetched: bool,
    /// Where it has begun. That may name stores which this reader leaves out.
    start: Cursor,
    /// Whether the caller searches payloads.
    pub(super) needs_bodies: bool,
    has_lacked_body: bool,
}

struct Source {
    store: Arc<Store>,
    buffer: VecDeque<StoredMessage>,
    /// The cursor before the buffer's first message.
    passed: Option<String>,
    /// The cursor after its last.
    fetched: Option<String>,
    page_length: usize,
    has_more: bool,
    error: Option<String>,
    outdated_by: Option<Duration>,
}

impl Reader {
    /// `ids` are those of [`PageRequest`].
    pub(crate) fn new(app: &AppInner, stores: Vec<Arc<Store>>, ids: Arc<[String]>) -> Self {
        let source = |store| Source {
            store,
            buffer: VecDeque::new(),
            passed: None,
            fetched: None,
            page_length: FIRST_PAGE_LENGTH,
            has_more: true,
            error: None,
            outdated_by: None,
        };
        Self {
            sources: stores.into_iter().map(source).collect(),
            ids,
            topics: crate::admin::subscriptions::topics(app).cloned().collect(),
            limits: None,
            polls: false,
            has_fetched: false,
            start: Cursor::new(),
            needs_bodies: false,
            has_lacked_body: false,
        }
    }

    /// Goes on where another reader has stopped.
    pub(crate) fn after(mut self, cursor: &Cursor) -> Self {
        for source in &mut self.sources {
            source.passed = cursor.get(&source.store.key).cloned();
            source.fetched = source.passed.clone();
            source.has_more = source.passed.as_deref() != Some("");
        }
        Self { start: cursor.clone(), ..self }
    }

    /// See [`PageRequest::polls`].
    pub(crate) fn polling(self) -> Self {
        Self { polls: true, ..self }
    }

    /// Stops early once `time` has passed, and gives up on a store that takes longer than `timeout` for a
    /// page.
    pub(crate) fn within(self, time: Duration, timeout: Duration) -> Self {
        Self { limits: Some((Instant::now() + time, timeout)), ..self }
    }

    /// The caller may remove the messages that it has been given.
    pub(crate) async fn next(&mut self) -> Option<StoredMessage> {
        loop {
            if self.sources.iter().any(Source::needs_page) {
                if self.has_fetched && self.limits.is_some_and(|(end, _)| Instant::now() >= end) {
                    return None;
                }
                let timeout = self.limits.map(|(_, timeout)| timeout);
                let empty = self.sources.iter_mut().filter(|source| source.needs_page());
                let fetches: Vec<_> =
                    empty.map(|it| it.fetch(&self.ids, self.polls, timeout)).collect();
                join_all(fetches).await;
                self.has_fetched = true;
                continue;
            }
            let newest = |source: &&mut Source| source.buffer.front().map(StoredMessage::stored_at);
            let message = self.sources.iter_mut().max_by_key(newest)?.pop()?;
            if self.is_own(&message) {
                self.has_lacked_body |= message.entry.lacks_body;
                return Some(message);
            }
        }
    }

    /// Where to go on, or `None` if each store has ended or failed.
    pub(crate) fn cursor(&self) -> Option<Cursor> {
        let entry = |source: &Source| {
            let has_ended = !source.has_more && source.buffer.is_empty();
            let passed = if has_ended { Some(String::new()) } else { source.passed.clone() };
            Some((source.store.key.clone(), passed?))
        };
        let has_more = self.sources.iter().any(|it| it.needs_page() || !it.buffer.is_empty());
        has_more.then(|| {
            self.start.clone().into_iter().chain(self.sources.iter().filter_map(entry)).collect()
        })
    }

    pub(crate) fn unread(&self) -> Vec<Unread> {
        let unread = |Source { store, error, .. }: &Source| {
            let error = error.clone()?;
            Some(Unread { store: store.key.clone(), error, matters: !store.is_unlikely })
        };
        let bodies = (self.needs_bodies && self.has_lacked_body).then(|| Unread {
            store: String::new(),
            error: "some payloads were not searched, since a broker's failure store has too many to hold in memory; keep failures in a `failure_transport` on SQL or Redis".to_owned(),
            matters: true,
        });
        self.sources.iter().filter_map(unread).chain(bodies).collect()
    }

    /// For a reader that polls: [`unread`](Self::unread), and the stores that it has seen as they were earlier.
    pub(crate) fn gaps(&self) -> Vec<Unread> {
        let outdated = |Source { store, outdated_by, .. }: &Source| {
            let (label, seconds) = (store.queue.label(), (*outdated_by)?.as_secs());
            let error =
                format!("{label} is slow to read, and is shown as it was {seconds} seconds ago");
            Some(Unread { store: String::new(), error, matters: true })
        };
        self.unread().into_iter().chain(self.sources.iter().filter_map(outdated)).collect()
    }

    fn is_own(&self, message: &StoredMessage) -> bool {
        let origin = self.topics.iter().find(|topic| *topic.name == *message.origin());
        !origin.is_some_and(|it| it.settings.is_other_service(message.history.reader.as_deref()))
    }
}

impl Source {
    fn needs_page(&self) -> bool {
        self.buffer.is_empty() && self.has_more && self.error.is_none()
    }

    fn pop(&mut self) -> Option<StoredMessage> {
        let message = self.buffer.pop_front()?;
        self.passed = match self.buffer.is_empty() {
            true => self.fetched.clone(),
            false => Some(message.entry.cursor.clone()),
        };
        Some(message)
    }

    async fn fetch(&mut self, ids: &Arc<[String]>, polls: bool, timeout: Option<Duration>) {
        let Store { queue, section, .. } = &*self.store;
        let request = PageRequest {
            section: *section,
            after: self.fetched.clone(),
            most: self.page_length,
            ids: Arc::clone(ids),
            polls,
        };
        let reading = queue.inspect(|it| async move { it.page(&request).await });
        let answer = match timeout {
            Some(timeout) => tokio::time::timeout(timeout, reading).await.ok(),
            None => Some(reading.await),
        };
        match answer {
            Some(Ok(page)) => {
                let messages = page.entries.into_iter();
                self.buffer.extend(messages.map(|entry| StoredMessage::new(&self.store, entry)));
                self.outdated_by = self.outdated_by.or(page.outdated_by);
                self.has_more = page.next.is_some();
                self.fetched = page.next;
                self.page_length = (PAGE_GROWTH * self.page_length).min(MAX_PAGE_LENGTH);
                if self.buffer.is_empty() {
                    self.passed = self.fetched.clone();
                }
            }
            Some(Err(error)) => {
                self.error = Some(queue.failed("cannot be read", error).to_string())
            }
            None => {
                let why = "it is away, or has very much to read";
                self.error = Some(format!("{} has not answered yet: {why}", queue.label()));
            }
        }
    }
}
