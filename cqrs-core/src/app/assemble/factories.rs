//! Collects the factories of custom transport back ends, before any transport is opened.

use std::collections::BTreeMap;

use crate::app::builder::Located;
use crate::app::error::Faults;
use crate::app::registration::{Item, registrations};
use crate::message::text::printable;
use crate::transport::{Factory, is_scheme};

/// Returns the factories by scheme. One that is `given` to the builder overrides an attribute's.
pub(super) fn collect(
    given: &[Located<(String, Factory)>],
    faults: &mut Faults,
) -> BTreeMap<String, Factory> {
    let registered =
        registrations().into_iter().filter_map(|registration| match registration.item {
            Item::Transport(scheme, make) => {
                Some(Located { site: registration.site, value: (scheme.to_owned(), make()) })
            }
            _ => None,
        });
    let is_replaced =
        |scheme: &str| given.iter().any(|own| own.value.0.eq_ignore_ascii_case(scheme));
    let registered: Vec<_> = registered.filter(|one| !is_replaced(&one.value.0)).collect();
    let mut all = BTreeMap::new();
    for factory @ Located { site, value: (scheme, _) } in registered.iter().chain(given) {
        let shown = printable(scheme);
        if !is_scheme(scheme) {
            faults.add(
                *site,
                format!("`{shown}` cannot be a scheme; use a word without `://`, such as `kafka`"),
            );
        } else if let Some(first) = all.insert(scheme.to_ascii_lowercase(), factory) {
            faults.add(
                *site,
                format!("the scheme `{shown}` has a factory already, at {}; keep one", first.site),
            );
        }
    }
    all.into_iter().map(|(scheme, factory)| (scheme, factory.value.1.clone())).collect()
}
