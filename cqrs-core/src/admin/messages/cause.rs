//! Groups failed messages by their cause: the message's name, the handler, and the last error without
//! the values that differ from one message to the next.

use std::cmp::Reverse;
use std::collections::HashMap;

use serde::Serialize;

use super::store::StoredMessage;
use super::view::date;
use crate::message::text::{MAX_NAME_BYTES, clip, fingerprint};

const MAX_ERROR_BYTES: usize = 300;

/// Errors may all differ, so only this many causes are counted.
const MAX_CAUSES: usize = 1000;

/// Stands for a value in an error.
const PLACEHOLDER: char = '…';

#[derive(Serialize)]
pub(crate) struct Cause {
    /// Names the cause in filters. It is the same in every process.
    pub(crate) key: String,
    pub(crate) name: String,
    pub(crate) handler: Option<String>,
    pub(crate) error: String,
}

impl Cause {
    pub(crate) fn of(message: &StoredMessage) -> Self {
        let last = message.last_error();
        let name = clip(message.name(), MAX_NAME_BYTES);
        let handler = last.and_then(|it| it.handler.as_deref()).map(|it| clip(it, MAX_NAME_BYTES));
        let error = last.map(|it| without_values(&it.causes.join(": "))).unwrap_or_default();
        let error = clip(&error, MAX_ERROR_BYTES);
        let key = fingerprint([&name, handler.as_deref().unwrap_or_default(), &error].join("\n"));
        Self { key, name, handler, error }
    }
}

/// Replaces each text in double quotes, and each word with a digit or an `@`, such as a number, an id or
/// an address.
fn without_values(error: &str) -> String {
    let is_in_word = |c: char| c.is_alphanumeric() || "-_.@+".contains(c);
    let (mut pattern, mut rest) = (String::new(), error);
    while let Some(first) = rest.chars().next() {
        let quoted = rest.strip_prefix('"').and_then(|inner| inner.find('"'));
        let word =
            rest[..rest.find(|c| !is_in_word(c)).unwrap_or(rest.len())].trim_end_matches('.');
        let length = quoted.map_or(word.len().max(first.len_utf8()), |inner| inner + 2);
        match quoted.is_some() || word.contains(|c: char| c.is_ascii_digit() || c == '@') {
            true => pattern.push(PLACEHOLDER),
            false => pattern.push_str(&rest[..length]),
        }
        rest = &rest[length..];
    }
    pattern
}

#[derive(Serialize)]
pub(crate) struct CauseCount {
    #[serde(flatten)]
    pub(crate) cause: Cause,
    pub(crate) count: usize,
    /// The dates of the first and the last of these failures.
    pub(crate) first_at: Option<String>,
    pub(crate) last_at: Option<String>,
}

/// Counts failed messages by their causes.
#[derive(Default)]
pub(crate) struct Causes(HashMap<String, (Cause, usize, Span)>);

/// The times of the first and the last failure, in Unix seconds.
type Span = Option<(u64, u64)>;

impl Causes {
    pub(crate) fn add(&mut self, message: &StoredMessage) {
        let cause = Cause::of(message);
        if self.0.len() == MAX_CAUSES && !self.0.contains_key(&cause.key) {
            return;
        }
        let (_, count, span) = self.0.entry(cause.key.clone()).or_insert((cause, 0, None));
        *count += 1;
        if let Some(at) = message.last_error().map(|error| error.at) {
            *span = Some(span.map_or((at, at), |(first, last)| (first.min(at), last.max(at))));
        }
    }

    /// The most frequent first.
    pub(crate) fn into_sorted(self) -> Vec<CauseCount> {
        let count = |(cause, count, span): (Cause, usize, Span)| {
            let (first_at, last_at) = span.map(|(first, last)| (date(first), date(last))).unzip();
            CauseCount { cause, count, first_at, last_at }
        };
        let mut all: Vec<_> = self.0.into_values().map(count).collect();
        all.sort_by_cached_key(|it| (Reverse(it.count), it.cause.key.clone()));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_replaced_and_words_stay() {
        let error =
            r#"order 137 of "Zoë B" (zoe@example.org) timed out after 1.5s... id 0194-ab. `x` " é"#;
        assert_eq!(without_values(error), r#"order … of … (…) timed out after …... id …. `x` " é"#);
    }
}
