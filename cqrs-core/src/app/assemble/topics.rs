//! Finds the program's topics and what this service subscribes to, before any transport is opened.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::catalog::{Catalog, MessageInfo};
use crate::app::AppBuilder;
use crate::app::builder::Located;
use crate::app::error::Faults;
use crate::app::registration::HandlerSpec;
use crate::codec::upcast::Upcasters;
use crate::message::text::{printable, suggest};
use crate::message::{MessageKind, MessageType, Phase};
use crate::transport::topic::{Subscriber, check_service_name};

/// The service of a test app whose builder names none.
const TEST_SERVICE: &str = "test";

/// Every topic that an event in the program names, with this service's subscription if it has one.
pub(super) type Topics = BTreeMap<&'static str, Option<Subscriber>>;

/// Whether a worker runs `spec` for a `ty` that has come through `topic`. An event of another topic, or of
/// none, counts only for a subscriber that asks for this one.
fn subscribes(spec: &HandlerSpec, ty: &MessageType, topic: &str) -> bool {
    let named = spec.options.transport.as_deref().or(spec.options.from_transport.as_deref());
    spec.target.takes(ty)
        && ty.kind == MessageKind::Event
        && spec.options.phase == Phase::AfterCommit
        && named.or(ty.topic()) == Some(topic)
}

pub(super) fn plan(builder: &AppBuilder, catalog: &Catalog, faults: &mut Faults) -> Topics {
    let names: BTreeSet<_> = catalog.wires.iter().filter_map(|wire| wire.topic).collect();
    check_settings(builder, &names, faults);
    catalog.included_messages().for_each(|message| check_message(message, catalog, &names, faults));

    let service = builder.service.as_ref().map(|name| name.value.as_str());
    let service = service.or(builder.test_mode.as_ref().map(|_| TEST_SERVICE));
    let upcasters = Upcasters::new(catalog.upcasters.iter().map(|(_, it)| *it), Vec::new());
    let mut subscriber_of = |topic: &str| {
        let mut wanted = catalog
            .included_messages()
            .filter_map(|message| {
                let spec =
                    catalog.handlers.iter().find(|spec| subscribes(spec, message.ty, topic))?;
                Some((spec, message.ty.wire()?))
            })
            .peekable();
        let (spec, wire) = wanted.peek()?;
        let Some(service) = service else {
            faults.add(spec.site, format!(
                "`{}` subscribes to `{}` on the topic `{topic}`, and the app has no name for that subscription; add `.service(\"name\")` to its builder",
                spec.name, wire.name
            ));
            return None;
        };
        let types = wanted.flat_map(|(_, wire)| [&wire.name].into_iter().chain(wire.aliases));
        let types = upcasters.with_earlier_names(types.copied().collect());
        let types = Arc::new(types.into_iter().collect());
        Some(Subscriber { service: service.to_owned(), types, serializer: None })
    };
    names.into_iter().map(|topic| (topic, subscriber_of(topic))).collect()
}

fn check_settings(builder: &AppBuilder, topics: &BTreeSet<&str>, faults: &mut Faults) {
    if let Some(Located { site, value }) = &builder.service
        && let Err(why) = check_service_name(value)
    {
        faults.add(*site, why);
    }
    for Located { site, value: (name, _) } in &builder.topic_dsns {
        if !topics.contains(name.as_str()) {
            let hint = suggest(name, topics.iter().copied());
            faults.add(*site, format!(
                "no event has `topic = \"{}\"` in its `#[as_message]`, or its crate is not linked; {hint}",
                printable(name)
            ));
        }
    }
    for Located { site, value: (pattern, name) } in &builder.routes {
        if topics.contains(name.as_str()) {
            faults.add(*site, format!(
                "the route `{}` leads to the topic `{name}`, which other services would not know; put `topic = \"{name}\"` into the event's `#[as_message]`",
                printable(pattern)
            ));
        }
    }
}

fn check_message(
    MessageInfo { ty, site, .. }: &MessageInfo,
    catalog: &Catalog,
    topics: &BTreeSet<&str>,
    faults: &mut Faults,
) {
    let Some(wire) = ty.wire() else { return };
    let name = wire.name;
    if wire.topic.is_some() && ty.kind != MessageKind::Event {
        faults.add(*site, format!(
            "only an event can have a topic, and `{name}` is a {}; give it the `transport` of the service that handles it",
            ty.kind
        ));
    }
    for transport in wire.transports.iter().filter(|it| topics.contains(*it)) {
        faults.add(*site, format!(
            "`{name}` has the transport `{transport}`, which is also the name of a topic; rename one of the two"
        ));
    }
    let subscribers = catalog
        .handlers
        .iter()
        .filter(|it| wire.topic.is_some_and(|topic| subscribes(it, ty, topic)));
    let mut on_buses = subscribers.filter_map(|spec| Some((spec, spec.options.bus.as_deref()?)));
    if let Some((_, first)) = on_buses.next()
        && let Some((spec, other)) = on_buses.find(|(_, bus)| *bus != first)
    {
        faults.add(spec.site, format!(
            "`{name}` has subscribers on the buses `{first}` and `{other}`, and a subscription gives it to one bus; put them on the same"
        ));
    }
    for spec in catalog.handlers.iter().filter(|spec| spec.target.takes(ty)) {
        match (spec.options.transport.as_deref(), wire.topic) {
            (None, _) => {}
            (pinned, own) if pinned == own => {}
            (Some(pinned), _) if topics.contains(pinned) => faults.add(spec.site, format!(
                "`{}` has the topic `{pinned}` as its `transport`, and `{name}` is not published there; name a transport",
                spec.name
            )),
            (Some(pinned), Some(topic)) => faults.warn(spec.site, format!(
                "`{}` has the transport `{pinned}`, so it hears `{name}` only when this program publishes it; to subscribe to the topic `{topic}`, remove `transport`",
                spec.name
            )),
            (Some(_), None) => {}
        }
    }
}
