//! Selects messages, for listing or for changing them.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use super::cause::Cause;
use super::reader::Reader;
use super::search::Search;
use super::store::{Store, StoredMessage};
use crate::bus::AppInner;
use crate::message::MessageId;

/// With more ids than this, comparing each message with all of them in the back end saves nothing.
const MAX_ID_HINTS: usize = 10;

/// A filter for messages. A message must meet every criterion that is set.
#[derive(Default)]
pub(crate) struct Criteria {
    ids: Vec<String>,
    /// The names under which the wanted type may be stored.
    names: Option<Vec<String>>,
    transport: Option<String>,
    pub(crate) search: Search,
    /// The key of a [`Cause`].
    cause: Option<String>,
    /// In Unix seconds.
    failed_before: Option<u64>,
}

impl Criteria {
    /// `name` is a message's name on the wire, or the path of its type. `transport` matches both
    /// the transport to which a message was sent and the one that stores it.
    pub(crate) fn new(app: &AppInner, name: Option<&str>, transport: Option<&str>) -> Self {
        let names = name.map(|typed| {
            let named = app.on_wire.get(typed).map(|ty| ty.key.id);
            let alike = app
                .on_wire
                .iter()
                .filter(|(_, ty)| Some(ty.key.id) == named || ty.key.path() == typed);
            alike.map(|(name, _)| *name).chain([typed]).map(str::to_owned).collect()
        });
        Self { names, transport: transport.map(str::to_owned), ..Self::default() }
    }

    pub(crate) fn with_ids(self, ids: &[String]) -> Self {
        Self { ids: ids.to_vec(), ..self }
    }

    pub(crate) fn with_search(self, text: Option<&str>) -> Self {
        Self { search: Search::new(text.unwrap_or_default()), ..self }
    }

    pub(crate) fn with_cause(self, key: Option<&str>) -> Self {
        Self { cause: key.map(|key| key.trim().to_lowercase()), ..self }
    }

    /// Accepts only messages whose last failure is at least `age` old. One without a recorded failure
    /// has no age, and is left out.
    pub(crate) fn with_min_age(self, age: Option<Duration>) -> Self {
        let now = UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { failed_before: age.map(|age| now.saturating_sub(age).as_secs()), ..self }
    }

    /// The failure stores in which a match may be.
    pub(crate) fn failure_stores(&self, app: &AppInner) -> Vec<Arc<Store>> {
        Store::of_failures(app, self.transport.as_deref())
    }

    /// Reads `stores`. The caller still has to pass each message to [`accepts`](Self::accepts).
    pub(crate) fn reader(&self, app: &AppInner, stores: Vec<Arc<Store>>) -> Reader {
        let mut reader = Reader::new(app, stores, self.id_hints());
        reader.needs_bodies = !self.search.is_empty();
        reader
    }

    /// The spellings of the wanted ids, if a back end can look for them by itself.
    fn id_hints(&self) -> Arc<[String]> {
        let is_uuid = |id: &String| {
            id.parse::<MessageId>().is_ok_and(|it| it.to_string().eq_ignore_ascii_case(id))
        };
        if self.ids.len() > MAX_ID_HINTS || !self.ids.iter().all(is_uuid) {
            return Arc::default();
        }
        let spellings = |id: &String| [id.to_lowercase(), id.to_uppercase(), id.clone()];
        let mut all: Vec<String> = self.ids.iter().flat_map(spellings).collect();
        all.sort_unstable();
        all.dedup();
        all.into()
    }

    pub(crate) fn accepts(&self, app: &AppInner, message: &StoredMessage) -> bool {
        let is_on = |name: &String| name == message.origin() || **name == *message.store.queue.name;
        let is_before = |limit: u64| message.last_error().is_some_and(|last| last.at < limit);
        (self.ids.is_empty() || self.ids.iter().any(|id| id.eq_ignore_ascii_case(&message.id())))
            && self.names.as_ref().is_none_or(|names| names.iter().any(|it| it == message.name()))
            && self.transport.as_ref().is_none_or(is_on)
            && self.failed_before.is_none_or(is_before)
            && self.cause.as_ref().is_none_or(|key| *key == Cause::of(message).key)
            && self.search.hits(app, message).is_some()
    }
}
