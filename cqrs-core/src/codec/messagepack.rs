//! Checks a MessagePack body against the depth limit before it is decoded.

use serde::Deserialize;
use serde::de::IgnoredAny;

/// The deepest nesting that is accepted, however high the transport's limit is.
const MAX_DEPTH: usize = 1024;

/// Checks that `bytes` holds exactly one value, nested at most `depth` levels deep.
///
/// This takes a pass of its own because the typed decoder does not count the levels of an enum, and
/// silently ignores trailing bytes.
pub(super) fn check(mut bytes: &[u8], depth: usize) -> Result<(), String> {
    let mut reader = rmp_serde::Deserializer::new(&mut bytes);
    reader.set_max_depth(depth.min(MAX_DEPTH) + 1);
    match IgnoredAny::deserialize(&mut reader) {
        Ok(_) if bytes.is_empty() => Ok(()),
        Ok(_) => Err("there are bytes after the end of its MessagePack".to_owned()),
        Err(rmp_serde::decode::Error::DepthLimitExceeded) => Err(format!(
            "it nests more than {depth} levels deep; flatten it, or raise the transport's `max_json_depth`"
        )),
        Err(error) => Err(format!("it is not MessagePack: {error}")),
    }
}

/// The same value as JSON, unless it nests deeply or has no such form.
pub(super) fn to_json(bytes: &[u8]) -> Option<String> {
    const SHOWN_DEPTH: usize = 64;
    check(bytes, SHOWN_DEPTH).ok()?;
    Some(rmp_serde::from_slice::<serde_json::Value>(bytes).ok()?.to_string())
}
