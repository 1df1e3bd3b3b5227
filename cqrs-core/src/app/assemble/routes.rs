//! Resolves the builder's routes and the `#[as_message]` attributes into each message's transports.
//!
//! This step deals only in names. `transports` opens them afterwards.

use super::catalog::MessageInfo;
use crate::app::builder::Located;
use crate::app::error::Faults;
use crate::message::MessageType;
use crate::message::text::{nearest, printable};
use crate::registry::Site;

/// The pattern for the messages that have no other route.
const FALLBACK: &str = "*";

/// The names of a message's transports, each with the source location that routes it there.
pub(super) type Route<'a> = Vec<(&'a str, Site)>;

/// Returns the route of each of `messages`, in the same order.
pub(super) fn resolve<'a>(
    rules: &'a [Located<(String, String)>],
    messages: &[MessageInfo],
    faults: &mut Faults,
) -> Vec<Route<'a>> {
    for Located { site, value: (pattern, _) } in
        rules.iter().filter(|rule| rule.value.0 != FALLBACK)
    {
        if let Some(fault) = check(pattern, messages) {
            faults.add(*site, format!("the route `{}` {fault}", printable(pattern)));
        }
    }
    messages.iter().map(|message| route_of(message, rules)).collect()
}

fn route_of<'a>(message: &MessageInfo, rules: &'a [Located<(String, String)>]) -> Route<'a> {
    let Some(wire) = message.ty.wire().filter(|_| message.ty.why_unroutable().is_none()) else {
        return Vec::new();
    };
    if let Some(topic) = wire.topic {
        return vec![(topic, message.site)];
    }
    let matching = |test: &dyn Fn(&str) -> bool| -> Route<'a> {
        rules
            .iter()
            .filter(|rule| test(&rule.value.0))
            .map(|rule| (rule.value.1.as_str(), rule.site))
            .collect()
    };
    // In order of precedence: the builder's routes, the message's attribute, the fallback route.
    let candidates = [
        matching(&|pattern| pattern != FALLBACK && matches(pattern, message.ty)),
        wire.transports.iter().map(|name| (*name, message.site)).collect(),
        matching(&|pattern| pattern == FALLBACK),
    ];
    let mut route = Vec::new();
    for target in candidates.into_iter().find(|route| !route.is_empty()).unwrap_or_default() {
        if route.iter().all(|(name, _)| *name != target.0) {
            route.push(target);
        }
    }
    route
}

/// The names by which a pattern can refer to `ty`.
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

/// Describes the fault of a pattern that matches no message, or that names one that cannot be
/// routed. Such a route would otherwise be ignored silently.
fn check(pattern: &str, messages: &[MessageInfo]) -> Option<String> {
    let (routable, unroutable): (Vec<&MessageInfo>, Vec<&MessageInfo>) = messages
        .iter()
        .filter(|message| matches(pattern, message.ty))
        .partition(|message| message.ty.why_unroutable().is_none());
    let is_named =
        |message: &&&MessageInfo| [message.ty.name(), message.ty.key.path()].contains(&pattern);
    if let Some((name, topic)) =
        routable.iter().filter(is_named).find_map(|it| Some((it.ty.name(), it.ty.topic()?)))
    {
        return Some(format!(
            "cannot take `{name}`, which is published to the topic `{topic}`; remove the route"
        ));
    }
    // As long as the pattern matches a routable message, it may also match unroutable ones: through
    // a wildcard, or because their bare name is another type's name on the wire.
    let is_targeted = |message: &&&MessageInfo| {
        routable.is_empty()
            || (!pattern.ends_with('*') && message.is_included && message.ty.wire().is_some())
    };
    if let Some(message) = unroutable.iter().find(is_targeted) {
        return Some(format!(
            "cannot take `{}`: {}",
            message.ty.key.path(),
            message.ty.why_unroutable()?
        ));
    }
    if !routable.is_empty() {
        return None;
    }
    Some(match nearest(pattern, messages.iter().flat_map(|message| names(message.ty))) {
        _ if pattern.trim_end_matches('*').contains('*') => "has a `*` inside; a wildcard can only end a pattern".to_owned(),
        Some(near) => format!("matches no message; did you mean `{near}`?"),
        None => "matches no message; give a name on the wire, a group, or a path that starts with its crate's name".to_owned(),
    })
}
