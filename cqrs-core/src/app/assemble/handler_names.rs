//! Gives each handler a unique name, for the listing and for the record of which subscribers have
//! handled a message.
//!
//! Closures in one function share that function's name, so they are numbered by position. A deploy
//! can change those positions. Where such closures can receive the same event, their stored names
//! therefore include a fingerprint of the executable, and match only within one build.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;
use std::sync::LazyLock;

use crate::app::registration::HandlerSpec;
use crate::message::text::fingerprint;
use crate::registry::Target;

/// Appends ` #2`, ` #3` and so on to repeated names.
///
/// Returns a map from name to stored name, for the handlers that could be mistaken for each other.
pub(super) fn number_duplicates(handlers: &mut [HandlerSpec]) -> HashMap<String, String> {
    let mut groups: BTreeMap<String, Vec<usize>> = BTreeMap::new();
    for (index, spec) in handlers.iter().enumerate() {
        groups.entry(spec.name.clone()).or_default().push(index);
    }
    let mut stored_names = HashMap::new();
    for (name, group) in groups.iter().filter(|(_, group)| group.len() > 1) {
        for (ordinal, &index) in group.iter().enumerate() {
            if ordinal > 0 {
                handlers[index].name = format!("{name} #{}", ordinal + 1);
            }
            let overlapping = group.iter().map(|index| &handlers[*index]);
            let overlapping =
                overlapping.filter(|other| may_overlap(handlers[index].target, other.target));
            let sites: Vec<String> = overlapping.map(|other| other.site.to_string()).collect();
            if sites.len() > 1 {
                let version = fingerprint(format!("{} {sites:?}", *EXECUTABLE_FINGERPRINT));
                stored_names.insert(
                    handlers[index].name.clone(),
                    format!("{} @{version}", handlers[index].name),
                );
            }
        }
    }
    stored_names
}

/// Whether one message could reach the handlers of both targets.
fn may_overlap(one: Target, other: Target) -> bool {
    match (one, other) {
        (Target::Message(one), Target::Message(other)) => one.key.id == other.key.id,
        _ => one.kind() == other.kind(),
    }
}

/// How much of the executable goes into its fingerprint.
const FIRST_PAGE_BYTES: u64 = 4096;

/// Distinguishes this build from others. Linkers put a build id or a timestamp into an executable's
/// first page.
pub(super) static EXECUTABLE_FINGERPRINT: LazyLock<String> = LazyLock::new(|| {
    let read = || -> std::io::Result<String> {
        // On Linux, this is the running program even after a deploy has replaced its file.
        let file = std::fs::File::open("/proc/self/exe")
            .or_else(|_| std::fs::File::open(std::env::current_exe()?))?;
        let mut start = file.metadata()?.len().to_le_bytes().to_vec();
        file.take(FIRST_PAGE_BYTES).read_to_end(&mut start)?;
        Ok(fingerprint(start))
    };
    read().unwrap_or_default()
});
