//! Lenient decoding of message bodies that were written by another version of the type, or by
//! another language.
//!
//! The format's strict decoder runs first. Only if it fails is the input parsed into a tree and
//! decoded again, with these conversions:
//!
//! | it expects | and accepts |
//! |---|---|
//! | a struct or a map | `null`, and PHP's `[]`, as having no entries |
//! | a map | a list, which PHP writes for the keys 0, 1, 2 |
//! | a list | an object whose keys are numbers, which PHP writes for a list with gaps |
//! | a unit struct or variant | any object, whose fields are unknown to it, and `[]` |
//! | a variant with fields | its name alone |
//! | an integer | a whole number with a point, such as `5.0` |

mod deserializer;
mod empty_lists;
mod tree;

use serde::Deserialize;
use serde::de::DeserializeOwned;

use self::deserializer::NodeDeserializer;
use self::tree::Node;
use super::BoxError;

/// Decodes JSON, strictly if possible and otherwise leniently. The caller must have checked the
/// nesting depth, because serde_json's own recursion limit is disabled.
pub(crate) fn from_json<T: DeserializeOwned>(json: &[u8]) -> serde_json::Result<T> {
    from_json_strict(json).or_else(|strict| match from_json_strict::<Node>(json) {
        Ok(tree) => from_tree(tree).map_err(|error| {
            // If both errors say the same, keep the strict one, which has a line and a column.
            if strict.to_string().starts_with(&error.to_string()) { strict } else { error }
        }),
        Err(_) => Err(strict),
    })
}

/// Decodes `tree` leniently. If a list stands where a map is expected, retries with empty lists
/// turned into objects.
fn from_tree<T: DeserializeOwned>(mut tree: Node) -> serde_json::Result<T> {
    let read = |tree: &Node| T::deserialize(NodeDeserializer::new(tree, true));
    read(&tree).or_else(|error| {
        let mut value = None;
        if error.to_string().contains("sequence, expected a map") {
            empty_lists::try_as_objects(&mut tree, &mut |tree| {
                value = read(tree).ok();
                value.is_some()
            });
        }
        value.ok_or(error)
    })
}

fn from_json_strict<'de, T: Deserialize<'de>>(json: &'de [u8]) -> serde_json::Result<T> {
    let mut deserializer = serde_json::Deserializer::from_slice(json);
    deserializer.disable_recursion_limit();
    let value = T::deserialize(&mut deserializer)?;
    deserializer.end().map(|()| value)
}

/// Decodes MessagePack, strictly if possible and otherwise leniently.
#[cfg(feature = "messagepack")]
pub(crate) fn from_messagepack<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, BoxError> {
    rmp_serde::from_slice(bytes).or_else(|strict| match rmp_serde::from_slice::<Node>(bytes) {
        Ok(tree) => Ok(T::deserialize(NodeDeserializer::new(&tree, false))?),
        Err(_) => Err(strict.into()),
    })
}

#[cfg(not(feature = "messagepack"))]
pub(crate) fn from_messagepack<T>(_: &[u8]) -> Result<T, BoxError> {
    Err("it is MessagePack; enable the `messagepack` feature of cqrs-core".into())
}

/// Whether serde's error is about a variant or a field that a later version of the type may have.
pub(crate) fn is_about_unknown_name(error: &str) -> bool {
    ["unknown variant `", "unknown field `", "data did not match any variant", "no variant of enum"]
        .iter()
        .any(|start| error.starts_with(start))
}
