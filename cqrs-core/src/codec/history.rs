//! A message's retry history: its attempts, its errors and the progress of its subscribers.
//!
//! The history is stored as JSON in the [`header::HISTORY`] header, so it follows the message
//! through retries, into a failure store (dead-letter queue) and back.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::{Headers, Packet, header};
use crate::message::text::clip;
use crate::message::{BusError, ErrorKind};

/// Beyond this many errors, only each handler's latest is kept.
const MAX_ERRORS: usize = 4;

/// [`fit`] does not shorten an error's text below this many bytes. It drops the error instead.
const MIN_CAUSE_BYTES: usize = 64;

/// The retry state of one message.
///
/// This is a stored format. A new field needs a default, and no field may change its meaning.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct History {
    /// The total number of failed attempts.
    pub(crate) attempts: u32,
    /// The failed attempts before the last replay, which no longer count against the retry limit.
    pub(crate) forgiven: u32,
    /// For each handler, the attempts since the last replay that ended in a `Recoverable` error.
    /// The empty name stands for middleware.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) recoverable: BTreeMap<String, u32>,
    /// The attempts since the last replay that were made by programs that did not know the message.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) unknown: u32,
    /// The number of parts into which an upcaster has split the message, or 0 if it is not split.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) parts: u32,
    /// The number of parts that have been handled.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) parts_done: u32,
    /// For a workflow's wake-up, the length of the instance's history at its last crash in isolation.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) position: u32,
    /// When the message is due, in Unix milliseconds. Set only if its transport never accepted it
    /// from the outbox.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) unsent_until: Option<u64>,
    /// The transport to which the message was first sent. Set when it moves to a failure store.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) origin: Option<String>,
    /// The Redis group or AMQP queue in which the message failed. Set when it moves to a failure
    /// transport.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) reader: Option<String>,
    /// The message's name, if only its transport's serializer could determine the name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) name: Option<String>,
    /// The name of the job that has ended with the message's failure, for operators.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) job: Option<String>,
    /// The message's ordering key, kept here while it is in a failure transport, where it must not
    /// wait for other messages.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) ordering_key: Option<String>,
    /// Subscribers that have succeeded.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) done: Vec<String>,
    /// Subscribers that have no retries left, while others still have.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) given_up: Vec<String>,
    /// Marks a suspected poison message: it crashed a process while it ran in isolation, and so
    /// keeps running in isolation.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) suspect: bool,
    /// The message has failed permanently, and only waits for its failure transport to be
    /// available.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) condemned: bool,
    /// Set while a message that has failed for good waits for its failure handler: how many attempts
    /// of that have failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) failure_handler: Option<u32>,
    /// How many sends of the message to the failure transport have had an unknown outcome.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) unknown_outcomes: u32,
    /// How many runs since the last replay have failed through no fault of the message, and so are
    /// not among its attempts.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) interruptions: u32,
    /// How often an operator has sent the message back from a failure store.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) replays: u32,
    /// The recorded errors, oldest first.
    pub(crate) errors: Vec<RecordedError>,
}

/// One handler's failure.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RecordedError {
    /// The number of the attempt that failed, counted from 1.
    pub(crate) attempt: u32,
    /// When the attempt failed, in Unix seconds.
    pub(crate) at: u64,
    pub(crate) handler: Option<String>,
    /// The error and its causes.
    pub(crate) causes: Vec<String>,
}

fn is_zero(count: &u32) -> bool {
    *count == 0
}

impl History {
    /// The number of crashes after which a message runs in isolation, as a possible poison message.
    /// A single crash is as likely to come from a deploy or a kill as from the message.
    pub(crate) const CRASHES_BEFORE_ISOLATION: u32 = 2;

    /// Reads the packet's history. An unreadable header counts as an empty history, so that the
    /// message still gets its attempts.
    pub(crate) fn from_packet(packet: &Packet) -> Self {
        packet
            .header(header::HISTORY)
            .and_then(|json| serde_json::from_str(json).ok())
            .unwrap_or_default()
    }

    /// Whether the packet is being replayed from a failure transport to `transport`. If so, the
    /// other consumer groups of `transport` have already received it.
    pub(crate) fn is_replay(packet: &Packet, transport: &str) -> bool {
        Self::from_packet(packet).origin.as_deref() == Some(transport)
    }

    /// The remaining delay of a message that its transport never accepted from the outbox.
    pub(crate) fn delay_left(&self) -> Duration {
        let due = Duration::from_millis(self.unsent_until.unwrap_or(0));
        due.saturating_sub(UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    /// Returns a copy of the packet's headers that holds this history.
    pub(crate) fn headers(&self, packet: &Packet) -> Headers {
        let mut headers = packet.headers.clone();
        if let Ok(json) = serde_json::to_string(self) {
            headers.insert(header::HISTORY.to_owned(), json);
        }
        headers
    }

    /// The attempts that have failed since the message was sent or last replayed.
    pub(crate) fn failures(&self) -> u32 {
        self.attempts.saturating_sub(self.forgiven)
    }

    /// The failed attempts that count against `max_retries`, for one handler or for the message as a whole.
    pub(crate) fn counted(&self, handler: Option<&str>) -> u32 {
        let of = |name: &str| self.recoverable.get(name).copied().unwrap_or(0);
        let handlers = self.recoverable.keys().map(String::as_str).filter(|name| !name.is_empty());
        let own = handler.map_or_else(|| handlers.map(of).max().unwrap_or(0), of);
        self.failures().saturating_sub(of("")).saturating_sub(own)
    }

    /// Whether the subscriber with this stored name has succeeded or been given up.
    ///
    /// Format 1 numbered subscribers of the same name by position, as `NAME` and `NAME #2`. If such
    /// a name failed in the last attempt and `is_known` no longer accepts it, the positions have
    /// shifted, and none of the names with that stem can be trusted.
    pub(crate) fn is_subscriber_finished(
        &self,
        subscriber: &str,
        is_known: impl Fn(&str) -> bool,
    ) -> bool {
        let stem = |name: &'_ str| name.split(" #").next().unwrap_or_default().to_owned();
        let has_moved = |failed: &String| {
            failed != subscriber && stem(failed) == stem(subscriber) && !is_known(failed)
        };
        let last_attempt = self.errors.last().map(|error| error.attempt);
        let last_errors = self.errors.iter().filter(|error| Some(error.attempt) == last_attempt);
        self.done.iter().chain(&self.given_up).any(|name| name == subscriber)
            && !last_errors.flat_map(|error| &error.handler).any(has_moved)
    }

    /// Records that this worker splits the message into `count` parts.
    ///
    /// Progress is reset if an earlier worker split it into a different number. Fails if an earlier
    /// worker split the message and this one does not.
    pub(crate) fn split_into(&mut self, count: usize) -> Result<(), BusError> {
        let parts = if count > 1 { count.try_into().unwrap_or(u32::MAX) } else { 0 };
        if self.parts != 0 && parts == 0 {
            let text = "a newer program has split it with an upcaster, and begun on its parts; deploy that one";
            return Err(BusError::new(ErrorKind::NoHandler, text));
        }
        if self.parts != 0 && self.parts != parts {
            self.parts_done = 0;
            self.done.clear();
        }
        self.parts = parts;
        Ok(())
    }

    /// Records an error of the latest attempt, with at most `bytes` bytes of text. It replaces an
    /// identical earlier error of the same handler.
    pub(crate) fn record(&mut self, handler: Option<&str>, causes: &[String], bytes: usize) {
        let mut bytes_left = bytes;
        let mut kept = Vec::new();
        for (index, cause) in causes.iter().enumerate() {
            // A long outer error must leave room for the root cause.
            let text = clip(cause, bytes_left / (causes.len() - index).min(2));
            bytes_left -= text.len();
            if !text.is_empty() {
                kept.push(text);
            }
        }
        let handler = handler.map(str::to_owned);
        self.errors.retain(|old| old.handler != handler || old.causes != kept);
        let at = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        self.errors.push(RecordedError { attempt: self.attempts, at, handler, causes: kept });

        while self.errors.len() > MAX_ERRORS {
            let is_outdated = |index: &usize| {
                self.errors[index + 1..]
                    .iter()
                    .any(|newer| newer.handler == self.errors[*index].handler)
            };
            let Some(outdated) = (0..self.errors.len()).find(is_outdated) else { break };
            self.errors.remove(outdated);
        }
    }

    /// Resets the retry budget, for a replay.
    pub(crate) fn reset_retries(&mut self) {
        self.forgiven = self.attempts;
        self.given_up.clear();
        self.recoverable.clear();
        self.condemned = false;
        self.failure_handler = None;
        self.unknown = 0;
        self.unknown_outcomes = 0;
        self.interruptions = 0;
    }
}

/// Shortens or drops the errors in the packet's history until `fits` accepts the packet. Returns
/// `None` if the packet is too large even without errors.
pub(crate) fn fit(mut packet: Packet, fits: impl Fn(&Packet) -> bool) -> Option<Packet> {
    let mut history = None;
    while !fits(&packet) {
        let history = history.get_or_insert_with(|| History::from_packet(&packet));
        match &mut history.errors[..] {
            [] => return None,
            [last] if last.causes.iter().any(|cause| cause.len() > MIN_CAUSE_BYTES) => {
                for cause in &mut last.causes {
                    *cause = clip(cause, (cause.len() / 2).max(MIN_CAUSE_BYTES));
                }
            }
            _ => drop(history.errors.remove(0)),
        }
        packet.headers = history.headers(&packet);
    }
    Some(packet)
}
