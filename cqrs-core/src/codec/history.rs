//! What failed attempts have left in a message's headers.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::{Headers, Packet, header};
use crate::message::text::clip;
use crate::message::{BusError, ErrorKind};

/// Beyond this many errors, only each handler's latest is kept.
const MAX_ERRORS: usize = 4;

/// Stored data: fields may be added, with a default, and never change their meaning.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct History {
    /// All attempts that have failed.
    pub(crate) attempts: u32,
    /// How many of them came before the last replay, and so no longer count against the limit.
    pub(crate) forgiven: u32,
    /// How many of the later ones ended in a `Recoverable` error, for each handler. The empty name is for middleware.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) recoverable: BTreeMap<String, u32>,
    /// How many of the later ones were made by programs that did not know the message.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) unknown: u32,
    /// Into how many messages an upcaster has split it.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) parts: u32,
    /// How many of those have been handled.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) parts_done: u32,
    /// Set if its transport has never taken it from the outbox: when it is due, in milliseconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) unsent_until: Option<u64>,
    /// The transport to which the message was sent, once it has left it for a failure store.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) origin: Option<String>,
    /// The Redis group or the AMQP queue in which it failed, once it has left for a failure transport.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) reader: Option<String>,
    /// Its name, where only its transport's serializer could tell it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) name: Option<String>,
    /// Its ordering key, while it lies in a failure transport, where it waits for no other.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) ordering_key: Option<String>,
    /// Subscribers that have succeeded.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) done: Vec<String>,
    /// Subscribers that have no retries left, while others still have.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) given_up: Vec<String>,
    /// It has crashed a process while it ran alone, and goes on running alone.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) suspect: bool,
    /// It has failed for good, and waits only for its failure transport to come back.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) condemned: bool,
    /// How many of its sends to that transport have had an unknown outcome.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) unknown_outcomes: u32,
    /// Oldest first.
    pub(crate) errors: Vec<RecordedError>,
}

/// One handler's failure.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RecordedError {
    pub(crate) attempt: u32,
    /// Seconds since 1970.
    pub(crate) at: u64,
    pub(crate) handler: Option<String>,
    /// The error and its causes.
    pub(crate) causes: Vec<String>,
}

fn is_zero(count: &u32) -> bool {
    *count == 0
}

impl History {
    /// One crash is as likely a deploy or a kill as the message's fault.
    pub(crate) const CRASHES_BEFORE_SUSPICION: u32 = 2;

    /// A header that cannot be read counts as none, so that the message gets its attempts.
    pub(crate) fn of(packet: &Packet) -> Self {
        packet
            .header(header::HISTORY)
            .and_then(|json| serde_json::from_str(json).ok())
            .unwrap_or_default()
    }

    /// Whether the packet is on its way back from a failure transport to `transport`, whose other readers have had it.
    pub(crate) fn is_replay(packet: &Packet, transport: &str) -> bool {
        Self::of(packet).origin.as_deref() == Some(transport)
    }

    /// What is left of the delay of a message that its transport has never taken.
    pub(crate) fn delay_left(&self) -> Duration {
        let due = Duration::from_millis(self.unsent_until.unwrap_or(0));
        due.saturating_sub(UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    /// The packet's headers, with this history in them.
    pub(crate) fn headers(&self, packet: &Packet) -> Headers {
        let mut headers = packet.headers.clone();
        headers.extend(serde_json::to_string(self).map(|json| (header::HISTORY.to_owned(), json)));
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
    /// Format 1 numbered subscribers of one name by their places, as `NAME`, `NAME #2`. If a failed
    /// one's number `is_known` no more, the places have moved, and no such name can be trusted.
    pub(crate) fn is_over(&self, subscriber: &str, is_known: impl Fn(&str) -> bool) -> bool {
        let stem = |name: &'_ str| name.split(" #").next().unwrap_or_default().to_owned();
        let has_moved = |failed: &String| {
            failed != subscriber && stem(failed) == stem(subscriber) && !is_known(failed)
        };
        let last_attempt = self.errors.last().map(|error| error.attempt);
        let last_errors = self.errors.iter().filter(|error| Some(error.attempt) == last_attempt);
        self.done.iter().chain(&self.given_up).any(|name| name == subscriber)
            && !last_errors.flat_map(|error| &error.handler).any(has_moved)
    }

    /// Notes into how many parts this worker splits the message. Progress on other parts says nothing about these.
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

    /// Adds an error of the latest attempt, with at most `bytes` bytes of text.
    pub(crate) fn record(&mut self, handler: Option<&str>, causes: &[String], bytes: usize) {
        let mut bytes_left = bytes;
        let mut kept = Vec::new();
        for (index, cause) in causes.iter().enumerate() {
            // A long outer error must leave room for the root cause.
            let text = clip(cause, bytes_left / (causes.len() - index).min(2));
            bytes_left -= text.len();
            kept.extend((!text.is_empty()).then_some(text));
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

    /// Gives the message its retries again.
    pub(crate) fn forgive(&mut self) {
        self.forgiven = self.attempts;
        self.given_up.clear();
        self.recoverable.clear();
        (self.condemned, self.unknown, self.unknown_outcomes) = (false, 0, 0);
    }
}

/// Shortens the packet's errors until it `fits`. `None` if it is too large even without any.
pub(crate) fn fit(mut packet: Packet, fits: impl Fn(&Packet) -> bool) -> Option<Packet> {
    let mut history = None;
    while !fits(&packet) {
        let history = history.get_or_insert_with(|| History::of(&packet));
        match &mut history.errors[..] {
            [] => return None,
            [last] if last.causes.iter().any(|cause| cause.len() > 64) => {
                last.causes
                    .iter_mut()
                    .for_each(|cause| *cause = clip(cause, (cause.len() / 2).max(64)));
            }
            _ => drop(history.errors.remove(0)),
        }
        packet.headers = history.headers(&packet);
    }
    Some(packet)
}
