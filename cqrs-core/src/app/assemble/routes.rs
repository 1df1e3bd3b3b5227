//! Works out each message's transports, by name.

use super::catalog::Known;
use crate::app::builder::At;
use crate::app::error::Faults;
use crate::message::MessageType;
use crate::message::text::{nearest, printable};
use crate::registry::Site;

const FALLBACK: &str = "*";

/// A transport's name, and the place that routes to it.
pub(super) type Route<'a> = Vec<(&'a str, Site)>;

/// The route of each of `messages`.
pub(super) fn resolve<'a>(
    rules: &'a [At<(String, String)>],
    messages: &[Known],
    faults: &mut Faults,
) -> Vec<Route<'a>> {
    for At { site, value: (pattern, _) } in rules.iter().filter(|rule| rule.value.0 != FALLBACK) {
        if let Some(fault) = check(pattern, messages) {
            faults.add(*site, format!("the route `{}` {fault}", printable(pattern)));
        }
    }
    messages.iter().map(|known| route_of(known, rules)).collect()
}

fn route_of<'a>(known: &Known, rules: &'a [At<(String, String)>]) -> Route<'a> {
    let Some(wire) = known.ty.wire().filter(|_| known.ty.why_unroutable().is_none()) else {
        return Vec::new();
    };
    let matching = |test: &dyn Fn(&str) -> bool| -> Route<'a> {
        rules
            .iter()
            .filter(|rule| test(&rule.value.0))
            .map(|rule| (rule.value.1.as_str(), rule.site))
            .collect()
    };
    let candidates = [
        matching(&|pattern| pattern != FALLBACK && matches(pattern, known.ty)),
        wire.transports.iter().map(|name| (*name, known.site)).collect(),
        matching(&|pattern| pattern == FALLBACK),
    ];
    let mut route = Vec::new();
    for step in candidates.into_iter().find(|route| !route.is_empty()).unwrap_or_default() {
        if route.iter().all(|(name, _)| *name != step.0) {
            route.push(step);
        }
    }
    route
}

fn names(ty: &MessageType) -> impl Iterator<Item = &'static str> {
    let groups: &[&str] = ty.wire().map_or(&[], |wire| wire.groups);
    [ty.name(), ty.key.path()].into_iter().chain(groups.iter().copied())
}

fn matches(pattern: &str, ty: &MessageType) -> bool {
    match pattern.strip_suffix('*') {
        Some(start) => ty.name().starts_with(start) || ty.key.path().starts_with(start),
        None => names(ty).any(|name| name == pattern),
    }
}

/// A route that takes nothing, or names a message that cannot travel, would fail in silence.
fn check(pattern: &str, messages: &[Known]) -> Option<String> {
    let (routable, unroutable): (Vec<&Known>, Vec<&Known>) = messages
        .iter()
        .filter(|known| matches(pattern, known.ty))
        .partition(|known| known.ty.why_unroutable().is_none());
    // A wildcard may sweep past such messages, and so may a bare name that another type has on the wire.
    let is_meant = |known: &&&Known| {
        routable.is_empty()
            || (!pattern.ends_with('*') && known.is_ours && known.ty.wire().is_some())
    };
    if let Some(known) = unroutable.iter().find(is_meant) {
        return Some(format!(
            "cannot take `{}`: {}",
            known.ty.key.path(),
            known.ty.why_unroutable()?
        ));
    }
    if !routable.is_empty() {
        return None;
    }
    Some(match nearest(pattern, messages.iter().flat_map(|known| names(known.ty))) {
        _ if pattern.trim_end_matches('*').contains('*') => "has a `*` inside; a wildcard can only end a pattern".to_owned(),
        Some(near) => format!("matches no message; did you mean `{near}`?"),
        None => "matches no message; give a name on the wire, a group, or a path that starts with its crate's name".to_owned(),
    })
}
