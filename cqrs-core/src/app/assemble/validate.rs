//! The checks on an app's services, handlers and messages. Each one records its findings in
//! [`Faults`].

use super::catalog::{Catalog, MessageInfo};
use crate::app::error::Faults;
use crate::app::registration::HandlerSpec;
use crate::bus::{AppInner, Bus, Constructor};
use crate::message::text::{short_type, suggest};
use crate::message::{Event, MessageKind, MessageType, Phase};
use crate::registry::services::{Life, Services};
use crate::registry::{Need, Needs, Site, Target};
use crate::transport::{Endpoint, units};

/// Checks for duplicate services, missing or circular dependencies, and lazy services that depend
/// on something that belongs to one message.
pub(super) fn services(services: &Services<Constructor>, faults: &mut Faults) {
    let all = services.all();
    for (index, service) in all.iter().enumerate() {
        let name = short_type(service.key.path());
        if let Some(first) = all[..index].iter().find(|earlier| earlier.key.id == service.key.id) {
            faults.add(service.site, format!("the service `{name}` is provided already, at {}; keep one, or wrap one in a type of its own", first.site));
        }
        provided(
            services,
            &service.needs,
            &format!("the constructor of `{name}`"),
            service.site,
            faults,
        );
        if let Some(cycle) = find_cycle(services, &mut vec![index]) {
            let names: Vec<_> =
                cycle.iter().map(|index| short_type(all[*index].key.path())).collect();
            faults.add(
                service.site,
                format!(
                    "services need each other: {}; move what they share into a third",
                    names.join(" -> ")
                ),
            );
        }
        if !matches!(service.life, Life::Lazy(..)) {
            continue;
        }
        for need in &service.needs.all {
            let short_lived = match need {
                Need::PerMessage(parameter) => (*parameter).to_owned(),
                Need::Service(key)
                    if services
                        .position(key)
                        .is_some_and(|index| matches!(all[index].life, Life::PerMessage(_))) =>
                {
                    short_type(key.plain.path())
                }
                _ => continue,
            };
            faults.add(service.site, format!("the lazy service `{name}` would outlive `{short_lived}`, which belongs to one message; use `provide_per_message`"));
        }
    }
}

/// Finds a chain of dependencies from the last service in `path` back to the first. Each cycle is
/// found only from its member with the lowest index, so it is reported once.
fn find_cycle(services: &Services<Constructor>, path: &mut Vec<usize>) -> Option<Vec<usize>> {
    let start = *path.first()?;
    let last = *path.last()?;
    for next in services.constructed(&services.all()[last].needs) {
        if next == start {
            return Some(path.iter().copied().chain([start]).collect());
        }
        if next > start && !path.contains(&next) {
            path.push(next);
            if let Some(found) = find_cycle(services, path) {
                return Some(found);
            }
            path.pop();
        }
    }
    None
}

/// Checks that every service in `needs` is provided. `who` names the dependent in the fault.
pub(super) fn provided(
    services: &Services<Constructor>,
    needs: &Needs,
    who: &str,
    site: Site,
    faults: &mut Faults,
) {
    for key in needs.services().filter(|key| services.position(key).is_none()) {
        let name = short_type(key.plain.path());
        let fix = match (key.plain.path().strip_prefix("cqrs_core::"), name.starts_with("dyn ")) {
            (Some(_), _) => format!("take it by value, as `{name}`"),
            (None, true) => format!("add `.provide_arc::<{name}>(..)` to the app's builder"),
            (None, false) => "add `.provide(..)` with one to the app's builder".to_owned(),
        };
        faults.add_missing(
            site,
            format!("{who} needs the service `{name}`, which nobody provides; {fix}"),
        );
    }
}

/// Checks one handler's dependencies, its target and its options.
pub(super) fn handler(
    spec: &HandlerSpec,
    catalog: &Catalog,
    services: &Services<Constructor>,
    buses: &[Bus],
    faults: &mut Faults,
) {
    let HandlerSpec { name, options, .. } = spec;
    provided(services, &spec.needs, &format!("`{name}`"), spec.site, faults);
    let mut fault = |text: String| faults.add(spec.site, text);

    if options.schedule.is_none() && spec.needs.all.iter().any(|need| matches!(need, Need::Tick)) {
        fault(format!(
            "`{name}` takes `Tick`, which only a `#[scheduled]` function can; put its time into the message"
        ));
    }

    let kind = spec.target.kind();
    let bus_names = || buses.iter().filter(|bus| bus.kind == kind).map(|bus| bus.name);
    if let Some(bus) = options.bus.as_deref().filter(|bus| bus_names().all(|name| name != *bus)) {
        fault(format!(
            "`{name}` is on the {kind} bus `{bus}`, which the builder does not add with `.bus(..)`; {}",
            suggest(bus, bus_names())
        ));
    }
    if let Target::Trait(key) = spec.target
        && !key.is::<dyn Event>()
        && !catalog.messages.iter().any(|message| message.ty.is_delivered_as(key.id))
    {
        let shown = short_type(key.path());
        fault(format!(
            "`{name}` takes `&{shown}`, which no event declares; put `#[event(implements({}))]` on those that it should hear",
            shown.trim_start_matches("dyn ")
        ));
    }

    if options.transport.is_some() && options.from_transport.is_some() {
        fault(format!(
            "`{name}` has both `transport` and `from_transport`; `transport` implies the other, so keep one"
        ));
    }
    if options.transport.is_none() && options.from_transport.is_none() {
        return;
    }
    if options.phase != Phase::AfterCommit {
        fault(format!(
            "`{name}` runs in a worker, so it cannot run in the phase `{}`; drop one of the two",
            options.phase
        ));
    }
    // With `from_transport`, a subscriber to a trait simply never receives the unroutable events.
    let must_be_routable = |ty: &MessageType| match spec.target {
        Target::Message(own) => own.key.id == ty.key.id,
        Target::Trait(key) => options.transport.is_some() && ty.is_delivered_as(key.id),
    };
    for message in catalog.included_messages().filter(|message| must_be_routable(message.ty)) {
        if let Some(why) = message.ty.why_unroutable() {
            fault(format!(
                "`{name}` runs in a worker, and `{}` cannot get there: {why}",
                message.ty.key.path()
            ));
        }
    }
}

/// Checks that a message's keys can be honoured, and that a command
/// or a query has exactly one handler or is routed to another program.
pub(super) fn message(
    message: &MessageInfo,
    app: &AppInner,
    specs: &[HandlerSpec],
    is_routed_away: bool,
    faults: &mut Faults,
) {
    let ty = message.ty;
    if let Some(Err(why)) =
        ty.wire().and_then(|wire| wire.unique?.ttl).map(|ttl| units::duration(ttl, units::SECONDS))
    {
        faults.add(message.site, format!("`deduplicate_ttl` of `{}`: {why}", ty.name()));
    }
    let entries: Vec<_> = app
        .buses
        .iter()
        .filter(|bus| bus.kind == ty.kind)
        .filter_map(|bus| bus.entries.get(&ty.key.id))
        .collect();
    let is_used = |(index, transport): &(usize, &Endpoint)| {
        entries
            .iter()
            .any(|entry| entry.route.contains(index) || entry.pinned_to(&transport.name) > 0)
    };
    for (_, transport) in app.transports.iter().enumerate().filter(is_used) {
        if let Some(why) = ty.ordering_key().and_then(|_| transport.ordering_refusal(ty.name())) {
            faults.add(message.site, why);
        }
        if let Some(why) = ty.fairness_key().and_then(|_| transport.fairness_warning(ty.name())) {
            faults.warn(message.site, why);
        }
    }
    if ty.kind != MessageKind::Command && ty.wire().is_some_and(|wire| wire.has_result) {
        let text = format!(
            "only a command has a result, and `{}` is none; take `result` out of its `#[as_message]`",
            ty.name()
        );
        faults.add(message.site, text);
    }
    if ty.kind != MessageKind::Command && ty.wire().is_some_and(|wire| wire.is_workflow) {
        let text = format!(
            "`{}` is no command, and an event starts a workflow as it is; take `workflow` out of its `#[as_message]`",
            ty.name()
        );
        faults.add(message.site, text);
    }
    if ty.kind == MessageKind::Event {
        return;
    }
    for entry in entries.iter().filter(|entry| entry.handlers.len() > 1) {
        let duplicates: Vec<_> = specs
            .iter()
            .filter(|spec| entry.handlers.iter().any(|handler| *handler.name == spec.name))
            .collect();
        let each: Vec<String> =
            duplicates.iter().map(|spec| format!("`{}` ({})", spec.name, spec.site)).collect();
        let text = format!(
            "the {} `{}` has {} handlers, {}; keep one",
            ty.kind,
            ty.name(),
            each.len(),
            each.join(" and ")
        );
        faults.add(duplicates[0].site, text);
    }
    let takes_it = |spec: &HandlerSpec| matches!(spec.target, Target::Message(own) if own.key.id == ty.key.id && own.kind == ty.kind);
    if ty.wire().is_some_and(|wire| wire.is_workflow) && !specs.iter().any(takes_it) {
        let text = format!(
            "the command `{}` has no workflow in this app; write one with `#[workflow]`, or if it is in a crate that the program never names, add `use that_crate as _;`",
            ty.name()
        );
        faults.add_missing(message.site, text);
    } else if !is_routed_away && !specs.iter().any(takes_it) {
        let text = format!(
            "the {kind} `{}` has no handler in this app; write one with `#[{kind}_handler(declared)]`{}, or if its \
             handler is in a crate that the program never names, add `use that_crate as _;`",
            ty.name(),
            if ty.kind == MessageKind::Command { ", or route it to a transport" } else { "" },
            kind = ty.kind,
        );
        faults.add_missing(message.site, text);
    }
}
