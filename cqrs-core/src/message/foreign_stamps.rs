//! The propagating stamps of a received message whose types this program lacks.

use std::collections::BTreeMap;

use super::descriptor::TypeKey;
use super::stamp::{Stamp, StampType};

/// For each such stamp's name, its JSON as it came. They are inherited like any stamp that propagates,
/// so that a tenant passes through a service that knows nothing of tenants.
pub(crate) struct ForeignStamps(pub(crate) BTreeMap<String, String>);

impl Stamp for ForeignStamps {
    const __DERIVED: &'static StampType = &StampType {
        key: TypeKey::of::<Self>(),
        name: "(stamps of other programs)",
        propagates: true,
        is_stored: false,
        serde: None,
    };
}
