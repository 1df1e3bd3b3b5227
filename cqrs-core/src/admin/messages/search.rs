//! Searches a message's payload, stamps, errors, handlers, name and ids for the words that an operator
//! has typed.
//!
//! It reads the message as [`view`] shows it, so no search can tell anything about a redacted field.

use std::borrow::Cow;
use std::ops::Range;

use serde::Serialize;

use super::store::StoredMessage;
use super::view;
use crate::bus::AppInner;
use crate::codec::header;
use crate::message::text::{MAX_NAME_BYTES, clip};

/// A shorter word does not match inside a UUID, where it would mostly do so by chance.
const MIN_PART_OF_UUID: usize = 8;

/// The places of a UUID's hyphens, and its length.
const UUID_HYPHENS: [usize; 4] = [8, 13, 18, 23];
const UUID_LENGTH: usize = 36;

/// How many bytes a [`Hit`] shows on either side of its word.
const CONTEXT_BYTES: usize = 40;

/// Words that all have to occur in a message, in any case. Words in double quotes count as one.
#[derive(Default)]
pub(crate) struct Search(Vec<String>);

/// Where a word was found.
#[derive(Serialize)]
pub(crate) struct Hit {
    pub(crate) field: String,
    pub(crate) before: String,
    pub(crate) word: String,
    pub(crate) after: String,
}

impl Search {
    pub(crate) fn new(text: &str) -> Self {
        let text = lowercase(text);
        let (mut words, mut rest) = (Vec::new(), text.trim());
        while !rest.is_empty() {
            // Only quotes around whole words join them, so that `"order":137` is found as it is.
            let is_whole =
                |(_, after): &(&str, &str)| after.chars().next().is_none_or(char::is_whitespace);
            let quoted = rest.strip_prefix('"').and_then(|it| it.split_once('"'));
            let quoted = quoted.filter(is_whole).filter(|(words, _)| !words.is_empty());
            let (word, after) =
                quoted.or(rest.split_once(char::is_whitespace)).unwrap_or((rest, ""));
            words.push(word.to_owned());
            rest = after.trim_start();
        }
        Self(words)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The first place of each word, or `None` if one of them is missing.
    pub(crate) fn hits(&self, app: &AppInner, message: &StoredMessage) -> Option<Vec<Hit>> {
        if self.is_empty() {
            return Some(Vec::new());
        }
        let payload = view::payload(app, message);
        let fields = fields(&payload, message);
        let folded: Vec<String> = fields.iter().map(|(_, text)| lowercase(text)).collect();
        let hit = |word: &String| {
            let mut all = fields.iter().zip(&folded);
            all.find_map(|((field, text), folded)| Some(Hit::new(field, text, find(folded, word)?)))
        };
        self.0.iter().map(hit).collect()
    }
}

impl Hit {
    fn new(field: &str, text: &str, at: Range<usize>) -> Self {
        let from = text.floor_char_boundary(at.start.saturating_sub(CONTEXT_BYTES));
        Self {
            field: clip(field, MAX_NAME_BYTES),
            before: format!("{}{}", if from > 0 { "…" } else { "" }, &text[from..at.start]),
            word: clip(&text[at.clone()], MAX_NAME_BYTES),
            after: clip(&text[at.end..], CONTEXT_BYTES),
        }
    }
}

/// The texts to search, each with a label for people, the most telling first.
fn fields<'a>(payload: &'a [u8], message: &'a StoredMessage) -> Vec<(Cow<'a, str>, Cow<'a, str>)> {
    let mut all = vec![("payload".into(), unescaped(String::from_utf8_lossy(payload)))];
    for (name, value) in &message.packet().headers {
        let stamp = name.strip_prefix(header::STAMP_PREFIX);
        all.extend(stamp.map(|it| ("stamp".into(), unescaped(format!("{it} {value}").into()))));
    }
    for error in message.history.errors.iter().rev() {
        all.push(("error".into(), error.causes.join(": ").into()));
        all.extend(error.handler.as_deref().map(|name| ("handler".into(), name.into())));
    }
    all.extend([("name".into(), message.name().into()), ("id".into(), message.id().into())]);
    let group = message.job().and_then(|name| name.split_once('/'));
    all.extend(group.map(|(id, _)| ("group id".into(), id.into())));
    let correlation = message.packet().header(header::CORRELATION_ID);
    all.extend(correlation.map(|id| ("correlation id".into(), id.into())));
    all
}

/// JSON with the escapes in its strings undone, since people type `é` and not `\u00e9`.
fn unescaped(json: Cow<'_, str>) -> Cow<'_, str> {
    if !json.contains('\\') {
        return json;
    }
    let (mut text, mut rest) = (String::new(), &*json);
    while let Some(start) = rest.find('"') {
        let mut strings = serde_json::Deserializer::from_str(&rest[start..]).into_iter::<String>();
        let Some(Ok(string)) = strings.next() else { break };
        text.extend([&rest[..start], "\"", &string, "\""]);
        rest = &rest[start + strings.byte_offset()..];
    }
    (text + rest).into()
}

/// In lower case, apart from the few letters whose length would change. So offsets stay the same.
fn lowercase(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let lower = |c: char| c.to_lowercase().next().filter(|it| it.len_utf8() == c.len_utf8());
    text.chars().map(|c| lower(c).unwrap_or(c)).collect()
}

/// The first place at which `word` occurs, and is not just a part of a longer number or of a random id.
fn find(text: &str, word: &str) -> Option<Range<usize>> {
    let bytes = text.as_bytes();
    let is_number = word.bytes().all(|byte| byte.is_ascii_digit());
    let is_meant = |at: &Range<usize>| {
        let before = at.start.checked_sub(1).map_or(b' ', |index| bytes[index]);
        let after = bytes.get(at.end).copied().unwrap_or(b' ');
        let is_longer = (before.is_ascii_digit() && bytes[at.start].is_ascii_digit())
            || (after.is_ascii_digit() && bytes[at.end - 1].is_ascii_digit());
        let is_in_hash = is_number && before.is_ascii_hexdigit() && after.is_ascii_hexdigit();
        match is_in_uuid(bytes, at) {
            true => word.len() >= MIN_PART_OF_UUID,
            false => !is_longer && !is_in_hash,
        }
    };
    text.match_indices(word).map(|(start, _)| start..start + word.len()).find(is_meant)
}

fn is_in_uuid(text: &[u8], part: &Range<usize>) -> bool {
    let fits = |(at, byte): (usize, &u8)| match UUID_HYPHENS.contains(&at) {
        true => *byte == b'-',
        false => byte.is_ascii_hexdigit(),
    };
    let mut windows = (part.end.saturating_sub(UUID_LENGTH)..=part.start)
        .filter_map(|start| text.get(start..start + UUID_LENGTH));
    windows.any(|window| window.iter().enumerate().all(fits))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_found_only_whole_and_a_uuid_only_by_a_long_part() {
        for text in [r#"{"order":137}"#, "ord-137", "order137.", "1137 and 137", "137ms"] {
            assert!(find(text, "137").is_some(), "{text}");
        }
        let uuid = "01941370-1370-7a13-8137-face0000137a";
        for text in ["1137", "1370", "9fa137c0", uuid] {
            assert_eq!(find(text, "137"), None, "{text}");
        }
        assert_eq!([find(uuid, "1370"), find(uuid, "face")], [None, None]);
        assert_eq!([find(uuid, "0000137a"), find(uuid, uuid)], [Some(28..36), Some(0..36)]);
    }

    #[test]
    fn quotes_join_only_whole_words() {
        let words = Search::new(r#" Card  "was  DECLINED" "order":137 "" "open"#).0;
        assert_eq!(words, ["card", "was  declined", r#""order":137"#, r#""""#, r#""open"#]);
    }

    #[test]
    fn escapes_are_undone_and_case_keeps_offsets() {
        let json = r#"{"a":"Zo\u00eb \"x\"","b":"\ud800"}"#;
        assert_eq!(unescaped(json.into()), r#"{"a":"Zoë "x"","b":"\ud800"}"#);
        assert_eq!(lowercase("ÉİẞK"), "éİẞk");
    }
}
