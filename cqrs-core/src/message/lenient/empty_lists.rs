//! Finds out which empty lists in PHP's JSON stand for maps, where the target type gives no hint.
//! PHP writes an empty map as `[]`.
//!
//! For `flatten` and `tag`, serde buffers a value before it knows the type, so the deserializer is
//! never asked for a map. This module tries the combinations instead. All empty lists under the
//! same field name are converted together.

use super::tree::Node;

/// The maximum number of field names that are considered. Each one doubles the combinations to try.
const MAX_FIELDS: usize = 6;

/// Turns the empty lists of some fields into objects, until `fits` returns true. A set of fields is
/// never tried before its subsets.
pub(super) fn try_as_objects(tree: &mut Node, fits: &mut dyn FnMut(&Node) -> bool) {
    let mut names = Vec::<String>::new();
    // For each empty list or object, in visiting order, the index of its field in `names`. An
    // object has no index, since it is never converted.
    let mut fields = Vec::new();
    for_each_empty(tree, "", &mut |name, node| {
        let is_list = matches!(node, Node::List(_));
        if is_list && names.len() < MAX_FIELDS && !names.iter().any(|known| known == name) {
            names.push(name.to_owned());
        }
        fields.push(names.iter().position(|known| is_list && known == name));
    });
    // Each bit of `choice` says whether the lists of one field become objects.
    for choice in 1..1_u32 << names.len() {
        let mut fields = fields.iter();
        for_each_empty(tree, "", &mut |_, node| match fields.next() {
            Some(Some(field)) if choice >> field & 1 == 1 => *node = Node::Object(Vec::new()),
            Some(Some(_)) => *node = Node::List(Vec::new()),
            _ => {}
        });
        if fits(tree) {
            return;
        }
    }
}

/// Visits each empty list and object, with the name of the nearest field around it.
fn for_each_empty(node: &mut Node, name: &str, visit: &mut dyn FnMut(&str, &mut Node)) {
    match node {
        Node::List(items) if items.is_empty() => visit(name, node),
        Node::Object(entries) if entries.is_empty() => visit(name, node),
        Node::List(items) => items.iter_mut().for_each(|item| for_each_empty(item, name, visit)),
        Node::Object(entries) => {
            for (key, value) in entries {
                for_each_empty(value, if let Node::Text(key) = key { key } else { name }, visit);
            }
        }
        _ => {}
    }
}
