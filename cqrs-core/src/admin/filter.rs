//! Selects messages in the failure stores, for listing or for changing them.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use super::failure_store::FailedMessage;
use crate::bus::AppInner;
use crate::transport::Position;

/// A filter for failed messages. A message must meet every criterion that is set.
#[derive(Default)]
pub(crate) struct Criteria {
    ids: Vec<String>,
    /// The names under which the wanted type may be stored.
    names: Option<Vec<String>>,
    transport: Option<String>,
    /// The text to search for, in lower case.
    text: Option<String>,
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

    /// Accepts only messages with `text` in their id, their name or an error, ignoring case.
    pub(crate) fn with_text(self, text: Option<&str>) -> Self {
        Self { text: text.map(str::to_lowercase), ..self }
    }

    /// Accepts only messages whose last failure is at least `age` old. One without a recorded failure
    /// has no age, and is left out.
    pub(crate) fn with_min_age(self, age: Option<Duration>) -> Self {
        let now = UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { failed_before: age.map(|age| now.saturating_sub(age).as_secs()), ..self }
    }

    pub(crate) fn accept(&self, record: &FailedMessage) -> bool {
        let mentions = |text: &String| {
            let errors = record.history.errors.iter().map(|error| error.causes.join(": "));
            let mut all = [record.id(), record.name().to_owned()].into_iter().chain(errors);
            all.any(|it| it.to_lowercase().contains(text))
        };
        (self.ids.is_empty() || self.ids.iter().any(|id| id.eq_ignore_ascii_case(&record.id())))
            && self.names.as_ref().is_none_or(|names| names.iter().any(|it| it == record.name()))
            && self
                .transport
                .as_ref()
                .is_none_or(|it| it == record.origin() || **it == *record.queue.name)
            && self.failed_before.is_none_or(|limit| {
                record.history.errors.last().is_some_and(|last| last.at < limit)
            })
            && self.text.as_ref().is_none_or(mentions)
    }
}

/// The messages that matched when a bulk change began. Changing only these ensures that a retried
/// message which fails again meanwhile is not retried twice.
#[derive(Default)]
pub(crate) struct Snapshot(HashSet<(Arc<str>, Position)>);

impl Snapshot {
    pub(crate) fn add(&mut self, record: &FailedMessage) {
        self.0.insert((Arc::clone(&record.queue.name), record.position.clone()));
    }

    /// Removes the message from the snapshot, and returns whether it was there.
    pub(crate) fn take(&mut self, record: &FailedMessage) -> bool {
        self.0.remove(&(Arc::clone(&record.queue.name), record.position.clone()))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }
}
