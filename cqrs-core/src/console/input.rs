//! Reads the input of `dispatch --file`: detects its encoding, and splits it into JSON values.

use serde_json::value::RawValue;

/// The text of one message, and the line on which it begins.
pub(super) struct Entry<'a> {
    pub(super) line: usize,
    pub(super) json: &'a str,
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and normalizes line endings.
pub(super) fn decode(bytes: &[u8]) -> Result<String, String> {
    // JSON begins with an ASCII character, so a zero among the first two bytes gives UTF-16 away.
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err("it is UTF-32; save it as UTF-8".to_owned());
        }
        [0xFF, 0xFE, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let before = String::from_utf8_lossy(&bytes[..error.utf8_error().valid_up_to()]);
            format!("line {} is not UTF-8; save the file as UTF-8", lines(&before))
        })?,
    };
    // A JSON string cannot contain a raw line break, so these replacements change no data.
    // Byte-order marks on later lines come from concatenated files, and a final Ctrl-Z from old
    // editors.
    let unix = text.replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{feff}", "\n");
    Ok(unix.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').to_owned())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks::<2>();
    let mut text = String::new();
    for c in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(c.map_err(|_| {
            format!("line {} is not valid UTF-16; save the file as UTF-8", lines(&text))
        })?);
    }
    if rest.is_empty() {
        Ok(text)
    } else {
        Err("it is UTF-16, and ends in the middle of a character".to_owned())
    }
}

/// The number of the line on which `text` ends.
fn lines(text: &str) -> usize {
    1 + text.bytes().filter(|byte| *byte == b'\n').count()
}

/// The JSON values in `text`, one after the other. Each may span lines.
pub(super) fn values(text: &str) -> Result<Vec<Entry<'_>>, String> {
    let mut stream = serde_json::Deserializer::from_str(text).into_iter::<&RawValue>();
    let mut found = Vec::new();
    loop {
        let rest = text[stream.byte_offset()..].trim_start();
        match stream.next() {
            None => return Ok(locate(text, &found)),
            Some(Ok(value)) => found.push(value),
            Some(Err(error)) => {
                let start = lines(&text[..text.len() - rest.len()]);
                // The parser notices an unfinished value only on the next line, so report where the
                // value starts. If the whole file is one array, only the parser's line is of use.
                let line =
                    if rest.starts_with('[') && found.is_empty() { error.line() } else { start };
                return Err(format!("line {line} is not JSON: {error}"));
            }
        }
    }
}

/// The elements, if `whole` is an array.
pub(super) fn elements<'a>(text: &'a str, whole: &Entry<'a>) -> Option<Vec<Entry<'a>>> {
    Some(locate(text, &serde_json::from_str::<Vec<&RawValue>>(whole.json).ok()?))
}

/// Finds the line of each value. `values` must be slices of `text`, in order.
fn locate<'a>(text: &'a str, values: &[&'a RawValue]) -> Vec<Entry<'a>> {
    let mut line = 1;
    let mut counted = 0;
    let entry = |value: &&'a RawValue| {
        let start = value.get().as_ptr().addr() - text.as_ptr().addr();
        line += lines(&text[counted..start]) - 1;
        counted = start;
        Entry { line, json: value.get() }
    };
    values.iter().map(entry).collect()
}
