//! Selects an app's handlers and messages from everything that the program has registered.
//!
//! The later steps of the build and the listing all read the resulting [`Catalog`].

use std::any::TypeId;
use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::handler_names::number_duplicates;
use crate::app::builder::Located;
use crate::app::error::Faults;
use crate::app::registration::{HandlerSpec, Item, Registration, registrations};
use crate::message::descriptor::Wire;
use crate::message::stamp::StampType;
use crate::message::text::{is_under, nearest};
use crate::message::{MessageKind, MessageType};
use crate::registry::spec::UpcasterSpec;
use crate::registry::{Needs, Site, Target};
use crate::sourcing::StoredStampTypes;
use crate::workflows::definition::WorkflowSpec;

/// A message type that the program has registered, handles or sends.
pub(crate) struct MessageInfo {
    pub(crate) ty: &'static MessageType,
    /// The location of the type's `#[as_message]`, or else of its derive, or else of its handler.
    pub(crate) site: Site,
    /// False if `only_modules` excludes the type, and nothing in the app handles or sends it.
    pub(crate) is_included: bool,
}

/// The handlers, messages, upcasters and stamps of one app.
pub(crate) struct Catalog {
    /// The handlers and subscribers, in the order in which they run.
    pub(crate) handlers: Vec<HandlerSpec>,
    /// The functions of projections, sorted by name.
    pub(crate) projections: Vec<HandlerSpec>,
    /// The scheduled functions, sorted by name.
    pub(crate) schedules: Vec<HandlerSpec>,
    pub(crate) failure_handlers: Vec<HandlerSpec>,
    /// Sorted by name. Their handlers are among `handlers`.
    pub(crate) workflows: Vec<(Site, Arc<WorkflowSpec>)>,
    pub(crate) upcasters: Vec<(Site, &'static UpcasterSpec)>,
    /// Every `#[as_message]` in the program, whether or not the app includes it.
    pub(crate) wires: Vec<&'static Wire>,
    /// The message types, sorted by name.
    pub(crate) messages: Vec<MessageInfo>,
    /// The stamps that can be serialized, by name.
    pub(crate) stamps: HashMap<&'static str, &'static StampType>,
    pub(crate) stored_stamps: StoredStampTypes,
    /// The app's stamps that propagate, and cannot be written to a queue.
    pub(crate) local_stamps: Vec<(Site, &'static StampType)>,
    /// Maps a handler's name to its stored name, where the two differ. See
    /// [`handler_names`](super::handler_names).
    pub(crate) stored_names: HashMap<String, String>,
}

#[derive(Default)]
struct Messages(HashMap<(TypeId, MessageKind), MessageInfo>);

impl Messages {
    fn add(&mut self, ty: &'static MessageType, site: Site, is_included: bool) {
        self.0
            .entry((ty.key.id, ty.kind))
            .or_insert(MessageInfo { ty, site, is_included })
            .is_included |= is_included;
    }
}

impl Catalog {
    pub(super) fn gather<'a>(
        builder_handlers: Vec<HandlerSpec>,
        constructors: impl Iterator<Item = (Site, &'a Needs)>,
        only: Option<&[Located<String>]>,
        required: &[Located<String>],
        stubbed: &[TypeId],
        faults: &mut Faults,
    ) -> Self {
        let all = registrations();
        for path in required.iter().chain(only.unwrap_or_default()) {
            check_linked(path, &all, faults);
        }
        let includes = |site: Site| {
            only.is_none_or(|paths| paths.iter().any(|path| is_under(site.module, &path.value)))
        };

        let mut messages = Messages::default();
        let mut specs = Vec::new();
        let mut wires = HashMap::new();
        let mut upcasters = Vec::new();
        let mut stamps = Vec::new();
        let mut workflows = Vec::new();
        for &Registration { site, item } in all.iter().copied() {
            match item {
                Item::Message(ty) => messages.add(ty, site, includes(site)),
                Item::Wire(wire) => {
                    wires.insert(wire.key.id, (site, wire));
                }
                Item::Upcaster(upcaster) => {
                    if includes(site) {
                        upcasters.push((site, upcaster));
                    }
                }
                Item::Transport(..) => {}
                Item::Workflow(make) => {
                    let spec = Arc::new(make());
                    let start = spec.function.start;
                    let is_included = includes(site) && !stubbed.contains(&start.key.id);
                    specs.extend(
                        super::workflows::handlers(site, &spec).map(|it| (it, is_included)),
                    );
                    workflows.extend(is_included.then_some((site, spec)));
                }
                Item::Stamp(stamp) => stamps.push((site, stamp)),
                Item::Handler(descriptor) => {
                    let spec = descriptor.spec(site);
                    let is_stubbed = spec.options.projection.is_none()
                        && spec.options.schedule.is_none()
                        && !spec.options.handles_failures
                        && matches!(spec.target, Target::Message(ty) if stubbed.contains(&ty.key.id));
                    specs.push((spec, includes(site) && !is_stubbed));
                }
            }
        }
        specs.extend(builder_handlers.into_iter().map(|spec| (spec, true)));
        for (spec, is_included) in &specs {
            if let Target::Message(ty) = spec.target {
                messages.add(ty, spec.site, *is_included);
            }
        }
        let mut handlers: Vec<_> = specs
            .into_iter()
            .filter_map(|(spec, is_included)| is_included.then_some(spec))
            .collect();
        for (site, needs) in constructors {
            needs.sends().for_each(|ty| messages.add(ty, site, true));
        }
        for spec in &handlers {
            spec.needs.sends().for_each(|ty| messages.add(ty, spec.site, true));
        }

        let mut messages: Vec<_> = messages.0.into_values().collect();
        for message in &mut messages {
            message.site = wires.get(&message.ty.key.id).map_or(message.site, |(site, _)| *site);
        }
        messages.sort_by_key(|message| (message.ty.name(), message.ty.key.path(), message.site));
        let mut schedules: Vec<_> =
            handlers.extract_if(.., |spec| spec.options.schedule.is_some()).collect();
        schedules.sort_by(|a, b| a.name.cmp(&b.name));
        workflows.sort_by_key(|(_, spec)| spec.name);
        let failure_handlers =
            handlers.extract_if(.., |spec| spec.options.handles_failures).collect();
        let stored_names = number_duplicates(&mut handlers);
        handlers.sort_by(|a, b| running_order(a).cmp(&running_order(b)));
        // The included stamps come last, so that they win if an excluded stamp has the same name.
        stamps.sort_by_key(|(site, _)| includes(*site));
        check_stamps(stamps.iter().filter(|(site, _)| includes(*site)), faults);
        let stored = stamps.iter().filter(|(site, stamp)| includes(*site) && stamp.is_stored);
        let portable = stamps.iter().filter(|(_, stamp)| stamp.serde.is_some());
        Self {
            projections: handlers
                .extract_if(.., |spec| spec.options.projection.is_some())
                .collect(),
            schedules,
            failure_handlers,
            workflows,
            upcasters,
            wires: wires.into_values().map(|(_, wire)| wire).collect(),
            handlers,
            messages,
            stamps: portable.map(|(_, stamp)| (stamp.name, *stamp)).collect(),
            stored_stamps: StoredStampTypes(stored.map(|(_, stamp)| *stamp).collect()),
            local_stamps: stamps
                .iter()
                .filter(|(site, stamp)| includes(*site) && stamp.is_lost_in_queues())
                .copied()
                .collect(),
            stored_names,
        }
    }

    /// Removes every projection that has a function with a `Tx`, for a test app without a database.
    pub(super) fn remove_projections_with_tx(&mut self) {
        let with_tx =
            self.projections.iter().filter(|spec| spec.needs.databases().next().is_some());
        let names: Vec<_> = with_tx.map(|spec| spec.options.projection).collect();
        self.projections.retain(|spec| !names.contains(&spec.options.projection));
    }

    /// The handlers, the functions of projections and schedules, and the failure handlers.
    pub(super) fn functions(&self) -> impl Iterator<Item = &HandlerSpec> {
        self.handlers
            .iter()
            .chain(&self.projections)
            .chain(&self.schedules)
            .chain(&self.failure_handlers)
    }

    pub(crate) fn included_messages(&self) -> impl Iterator<Item = &MessageInfo> {
        self.messages.iter().filter(|message| message.is_included)
    }

    /// Maps each name and alias on the wire to the type that a worker decodes it as. Reports a name
    /// that two types share.
    pub(super) fn on_wire(
        &self,
        faults: &mut Faults,
    ) -> HashMap<&'static str, &'static MessageType> {
        let mut names: HashMap<&'static str, &MessageInfo> = HashMap::new();
        for message in self.included_messages() {
            let Some(wire) = message.ty.wire() else { continue };
            for name in std::iter::once(&wire.name).chain(wire.aliases) {
                let first = names.entry(name).or_insert(message);
                if first.ty.key.id != message.ty.key.id {
                    let text = format!(
                        "`{}` and `{}` ({}) are both called `{name}` on the wire; give one another name, as in `#[as_message(name = \"..\")]`",
                        message.ty.key.path(),
                        first.ty.key.path(),
                        first.site
                    );
                    faults.add(message.site, text);
                } else if first.ty.kind != message.ty.kind && *name == wire.name {
                    let text = format!(
                        "`{}` is more than one kind of message, and a worker could not tell which it was sent as; give each kind a type of its own",
                        message.ty.key.path()
                    );
                    faults.add(message.site, text);
                }
            }
        }
        names.into_iter().map(|(name, message)| (name, message.ty)).collect()
    }
}

fn running_order(spec: &HandlerSpec) -> impl Ord {
    (spec.options.phase, Reverse(spec.options.priority), spec.name.as_str())
}

/// Reports a module path from which nothing is registered, as when the linker has dropped its
/// crate.
fn check_linked(path: &Located<String>, all: &[&Registration], faults: &mut Faults) {
    let Located { site, value: path } = path;
    if all.iter().any(|registration| is_under(registration.site.module, path)) {
        return;
    }
    let modules = all.iter().map(|registration| registration.site.module);
    let with_parents = modules.flat_map(|module| {
        module.match_indices("::").map(move |(index, _)| &module[..index]).chain([module])
    });
    let linked: BTreeSet<&str> = with_parents.collect();
    let krate = path.split("::").next().unwrap_or(path).replace('-', "_");
    let mut fixes = Vec::new();
    if let Some(near) = nearest(path, linked.iter().copied()) {
        fixes.push(format!("did you mean `{near}`?"));
    }
    if !linked.contains(krate.as_str()) {
        fixes.push(format!("the linker drops a crate that the program never names, so add `use {krate} as _;` to `main.rs`"));
    } else if fixes.is_empty() {
        fixes.push("write the path as `module_path!()` prints it there".to_owned());
    }
    faults.add(*site, format!("nothing is registered from `{path}`; {}", fixes.join(" Or else: ")));
}

/// Reports serializable stamps that share a name.
fn check_stamps<'a>(
    stamps: impl Iterator<Item = &'a (Site, &'static StampType)>,
    faults: &mut Faults,
) {
    let mut names = HashMap::new();
    for (site, stamp) in stamps.filter(|(_, stamp)| stamp.serde.is_some()) {
        if let Some(other) = names.insert(stamp.name, *site) {
            let text = format!(
                "this stamp and the one at {other} are both called `{}`; give one another name, as in `#[stamp(name = \"..\")]`",
                stamp.name
            );
            faults.add(*site, text);
        }
    }
}
