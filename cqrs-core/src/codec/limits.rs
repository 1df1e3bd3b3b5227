//! The limits on a message's size and nesting depth.
//!
//! A worker checks them before it decodes. The sender checks them too, so that an oversized message
//! fails at its dispatch and not later in a worker.

use super::{Packet, header};

const DEFAULT_MAX_SIZE: usize = 16 * 1024 * 1024;
const DEFAULT_MAX_DEPTH: usize = 128;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// The maximum size in bytes.
    pub(crate) size: usize,
    /// The maximum nesting depth of arrays and objects.
    pub(crate) depth: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { size: DEFAULT_MAX_SIZE, depth: DEFAULT_MAX_DEPTH }
    }
}

impl Limits {
    /// Checks both limits. Only the body and the stamps count, so the headers that a failed attempt
    /// adds cannot push a message over a limit.
    pub(super) fn check(&self, packet: &Packet) -> Result<(), String> {
        let stamps = || {
            let headers =
                packet.headers.iter().filter(|(name, _)| name.starts_with(header::STAMP_PREFIX));
            headers.map(|(_, json)| json.as_bytes())
        };
        self.check_size(stamps().map(<[u8]>::len).sum::<usize>() + packet.body.len())?;
        stamps().try_for_each(|json| self.check_depth(json))?;
        #[cfg(feature = "messagepack")]
        if super::serializer::is_messagepack(packet) {
            return super::messagepack::check(&packet.body, self.depth);
        }
        self.check_depth(&packet.body)
    }

    /// Describes the limit that `json` exceeds, if any. For limits that cannot be configured:
    /// unlike [`check`](Self::check), the text does not suggest raising them.
    pub(crate) fn exceeded_by(&self, json: &[u8]) -> Option<String> {
        let Self { size, depth } = *self;
        (json.len() > size)
            .then(|| {
                format!(
                    "it takes {} bytes, and the limit is {size}; store a reference to the data",
                    json.len()
                )
            })
            .or_else(|| {
                nests_deeper(json, depth)
                    .then(|| format!("its JSON nests more than {depth} levels deep; flatten it"))
            })
    }

    pub(super) fn check_size(&self, size: usize) -> Result<(), String> {
        if size > self.size {
            return Err(format!(
                "it takes {size} bytes, and the limit is {}; send a reference to the data, or \
                 raise the transport's `max_message_size`",
                self.size
            ));
        }
        Ok(())
    }

    pub(crate) fn check_depth(&self, json: &[u8]) -> Result<(), String> {
        if nests_deeper(json, self.depth) {
            return Err(format!(
                "its JSON nests more than {} levels deep; flatten it, or raise the transport's \
                 `max_json_depth`",
                self.depth
            ));
        }
        Ok(())
    }
}

/// Whether the arrays and objects in `json` nest more than `limit` levels deep.
fn nests_deeper(json: &[u8], limit: usize) -> bool {
    /// The only bit in which `[` differs from `{`.
    const BRACE_BIT: u8 = 0x20;
    /// Small enough that a chunk's count of brackets fits in a `u8`.
    const CHUNK_BYTES: usize = 128;

    // Fast path: JSON with at most `limit` opening brackets cannot nest deeper, and counting them
    // is far quicker than tracking strings.
    let openers =
        |part: &[u8]| part.iter().map(|byte| u8::from(byte | BRACE_BIT == b'{')).sum::<u8>();
    if json.chunks(CHUNK_BYTES).map(|part| usize::from(openers(part))).sum::<usize>() <= limit {
        return false;
    }
    let mut depth = 0;
    let mut in_string = false;
    let mut escaped = false;
    for byte in json {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if in_string => escaped = true,
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string && depth == limit => return true,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::nests_deeper;

    #[test]
    fn brackets_in_strings_do_not_count() {
        assert!(!nests_deeper(br#"[{"a":"\"[[[[\\"},[]]"#, 2));
        assert!(nests_deeper(br#"[{"a":"\\","b":[]}]"#, 2));
    }
}
