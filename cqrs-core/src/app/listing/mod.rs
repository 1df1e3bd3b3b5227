//! The debug listing: a description of an app's wiring, for people and for tools.
//!
//! [`Registry`] is a copy that is made at build time, and dispatching never reads it. The field
//! names of its views are the keys of its JSON.

mod mermaid;
mod schedules;
mod sourcing;
mod text;
mod topics;
mod workflows;

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

use self::schedules::ScheduleView;
use self::sourcing::{ProjectionView, UpcasterView};
use self::topics::TopicView;
use self::workflows::WorkflowView;
use super::Fault;
use super::assemble::catalog::{Catalog, MessageInfo};
use crate::LOG;
use crate::app::registration::HandlerSpec;
use crate::bus::{AppInner, BoxedMiddleware, Bus, Entry};
use crate::message::text::{bare_name, short_type};
use crate::message::{MessageKind, Phase};
use crate::registry::Target;
use crate::registry::services::Life;
use crate::worker::default_transports::has_handler_for;

/// What an app has wired: each bus, its messages, and their handlers in running order.
///
/// It prints as text, serializes for tools, and draws itself with [`to_mermaid`](Self::to_mermaid).
/// Its order never depends on the linker, and it contains no passwords.
#[derive(Clone, Debug, Serialize)]
pub struct Registry {
    buses: Vec<BusView>,
    projections: Vec<ProjectionView>,
    schedules: Vec<ScheduleView>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    workflows: Vec<WorkflowView>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    topics: Vec<TopicView>,
    upcasters: Vec<UpcasterView>,
    transports: Vec<TransportView>,
    services: Vec<ServiceView>,
    warnings: Vec<Fault>,
    /// The warnings that the build has logged. The others are logged when their case first occurs.
    #[serde(skip)]
    logged: Vec<Fault>,
}

#[derive(Clone, Debug, Serialize)]
struct BusView {
    name: String,
    kind: MessageKind,
    middleware: Vec<String>,
    messages: Vec<MessageView>,
}

#[derive(Clone, Debug, Serialize)]
struct MessageView {
    name: &'static str,
    #[serde(rename = "type")]
    path: &'static str,
    transports: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    topic: Option<&'static str>,
    middleware: Vec<String>,
    /// An event with neither a subscriber nor a projection in this app, nor a topic.
    unheard: bool,
    handlers: Vec<HandlerView>,
    projections: Vec<&'static str>,
    /// The workflows that it starts, or that wait for it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    workflows: Vec<&'static str>,
    /// Whether a worker hands the command's output back.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    result: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    failure_handler: Option<HandlerView>,
}

#[derive(Clone, Debug, Serialize)]
struct HandlerView {
    name: String,
    doc: &'static str,
    file: &'static str,
    line: u32,
    needs: Vec<String>,
    phase: Option<Phase>,
    priority: i32,
    transport: Option<String>,
    from_transport: Option<String>,
    blocking: bool,
    retry_on_conflict: usize,
    /// The handler's options for workers, spelt as in its attribute.
    in_worker: BTreeMap<&'static str, String>,
    /// The message types for which the handler takes a narrow handle, such as `Dispatch<C>`.
    sends: Vec<&'static str>,
    /// Other message types that the handler's body appears to send.
    mentions: Vec<&'static str>,
    /// Whether it runs in the sender's process, for a message without a `Via` stamp.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    in_process: bool,
    /// The transports whose workers run it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    in_workers_of: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
struct TransportView {
    name: String,
    dsn: String,
    failure_transport: Option<String>,
    /// Whether a default worker skips this transport, because the app handles none of its messages.
    send_only: bool,
}

#[derive(Clone, Debug, Serialize)]
struct ServiceView {
    name: String,
    built: &'static str,
    needs: Vec<String>,
}

impl Registry {
    pub(super) fn describe(app: &AppInner, catalog: &Catalog, included_transports: usize) -> Self {
        let handlers: HashMap<&str, HandlerView> = catalog
            .handlers
            .iter()
            .map(|spec| (spec.name.as_str(), HandlerView::new(spec, catalog)))
            .collect();
        let buses = app.buses.iter().enumerate().map(|(index, bus)| BusView {
            name: bus.name.to_string(),
            kind: bus.kind,
            middleware: names(&bus.chain),
            messages: catalog
                .messages
                .iter()
                .filter_map(|message| listed_entry(app, index, message))
                .map(|entry| MessageView::new(app, bus, entry, &handlers, catalog))
                .collect(),
        });
        let transports = app.transports[..included_transports].iter();
        let services = app.services.all().iter().map(|service| ServiceView {
            name: short_type(service.key.path()),
            built: match service.life {
                Life::Ready(_) => "ready",
                Life::Lazy(..) => "lazy",
                Life::PerMessage(_) => "per_message",
            },
            needs: service.needs.shown.clone(),
        });
        let (buses, schedules) = (buses.collect::<Vec<_>>(), ScheduleView::all(catalog));
        let topics = transports.clone().filter_map(|it| TopicView::new(it, &buses, &schedules));
        Self {
            topics: topics.collect(),
            buses,
            projections: ProjectionView::all(catalog),
            schedules,
            workflows: WorkflowView::all(catalog),
            upcasters: UpcasterView::all(catalog),
            transports: transports
                .map(|transport| TransportView {
                    name: transport.name.to_string(),
                    dsn: transport.redacted_dsn.clone(),
                    failure_transport: transport
                        .queue
                        .as_ref()
                        .and_then(|queue| queue.settings.failure_transport.clone()),
                    send_only: transport.is_consumed
                        && transport
                            .queue
                            .as_ref()
                            .is_some_and(|queue| !has_handler_for(app, queue)),
                })
                .collect(),
            services: services.collect(),
            warnings: Vec::new(),
            logged: Vec::new(),
        }
    }

    /// Warnings about wiring that works, but may not do what you expect, sorted by file and line.
    ///
    /// They are also logged, but that shows nothing in a program that has no `tracing` subscriber
    /// yet.
    pub fn warnings(&self) -> &[Fault] {
        &self.warnings
    }

    /// Logs a warning, and lists it.
    pub(super) fn warn(&mut self, warning: Fault) {
        tracing::warn!(target: LOG, "{warning}");
        self.logged.push(warning.clone());
        self.list(warning);
    }

    /// Lists a warning without logging it.
    pub(super) fn list(&mut self, warning: Fault) {
        self.warnings.push(warning);
        self.warnings.sort();
    }

    /// Logs the build's warnings again.
    #[cfg(feature = "console")]
    pub(crate) fn log_warnings(&self) {
        self.logged.iter().for_each(|warning| tracing::warn!(target: LOG, "{warning}"));
    }

    /// The names of the buses.
    pub(crate) fn bus_names(&self) -> impl Iterator<Item = &str> {
        self.buses.iter().map(|bus| bus.name.as_str())
    }

    /// The listing of one bus, or `None` if the app has none of that name.
    pub(crate) fn only_bus(&self, name: &str) -> Option<Self> {
        let bus = self.buses.iter().find(|bus| bus.name == name)?;
        Some(Self { buses: vec![bus.clone()], ..self.clone() })
    }
}

/// Returns the message's entry if it is listed on this bus. A message is listed on its default bus
/// and on each bus that handles it. A built-in event is listed only where it is handled.
fn listed_entry<'a>(app: &'a AppInner, bus: usize, message: &MessageInfo) -> Option<&'a Entry> {
    let entry = app.buses[bus]
        .entries
        .get(&message.ty.key.id)
        .filter(|entry| entry.ty.kind == message.ty.kind)?;
    let is_default_bus = app.bus_for(message.ty) == bus && !message.ty.is_built_in();
    (message.is_included && (is_default_bus || !entry.handlers.is_empty())).then_some(entry)
}

/// The paths of the messages that have these bare names. A macro sees names, not types, so a name that two
/// messages share is left out.
fn mentioned(names: &[&str], catalog: &Catalog) -> impl Iterator<Item = &'static str> {
    names.iter().filter_map(|name| {
        let paths = catalog.included_messages().map(|message| message.ty.key.path());
        let mut paths = paths.filter(|path| bare_name(path) == *name);
        paths.next().filter(|_| paths.next().is_none())
    })
}

fn names(chain: &[BoxedMiddleware]) -> Vec<String> {
    chain.iter().map(|middleware| middleware.name.clone()).collect()
}

impl MessageView {
    fn new(
        app: &AppInner,
        bus: &Bus,
        entry: &Entry,
        handlers: &HashMap<&str, HandlerView>,
        catalog: &Catalog,
    ) -> Self {
        let projections = sourcing::projections_of(entry.ty, catalog);
        let mut workflows: Vec<_> =
            entry.handlers.iter().filter_map(|handler| handler.options.workflow).collect();
        workflows.sort_unstable();
        workflows.dedup();
        let own = entry.handlers.iter().filter(|handler| handler.options.workflow.is_none());
        let mut own: Vec<_> =
            own.map(|handler| handlers[&*handler.name].clone().placed(app, entry)).collect();
        // Priorities and names order the subscribers only within one process.
        own.sort_by_cached_key(|view| (!view.in_process).then(|| view.in_workers_of.clone()));
        Self {
            name: entry.ty.name(),
            path: entry.ty.key.path(),
            transports: entry
                .route
                .iter()
                .map(|index| app.transports[*index].name.to_string())
                .collect(),
            topic: entry.ty.topic(),
            middleware: names(bus.chain_for(entry.ty)),
            unheard: bus.kind == MessageKind::Event
                && entry.handlers.is_empty()
                && projections.is_empty()
                && entry.ty.topic().is_none(),
            projections,
            workflows,
            result: entry.ty.is_awaited(),
            failure_handler: catalog
                .failure_handlers
                .iter()
                .find(|spec| matches!(spec.target, Target::Message(ty) if ty.key.id == entry.ty.key.id))
                .map(|spec| HandlerView::new(spec, catalog)),
            handlers: own,
        }
    }
}

impl HandlerView {
    fn new(spec: &HandlerSpec, catalog: &Catalog) -> Self {
        let sends: Vec<_> = spec.needs.sends().map(|ty| ty.key.path()).collect();
        let mentions = mentioned(spec.mentions, catalog).filter(|path| !sends.contains(path));
        let mut in_worker: BTreeMap<&'static str, String> =
            spec.options.retry.iter().map(|(name, value)| (*name, (*value).to_owned())).collect();
        if let Some(limit) = spec.options.concurrency {
            in_worker.insert("concurrency", limit.to_string());
        }
        if let Some(time) = spec.options.timeout {
            in_worker.insert("timeout", time.to_owned());
        }
        if let Some((size, wait)) = spec.options.batch {
            in_worker.extend([("batch_size", size.to_string()), ("batch_wait", wait.to_owned())]);
        }
        Self {
            name: spec.name.clone(),
            doc: spec.doc,
            file: spec.site.file,
            line: spec.site.line,
            needs: spec.needs.shown.clone(),
            phase: (spec.target.kind() == MessageKind::Event
                && spec.options.projection.is_none()
                && !spec.options.handles_failures)
                .then_some(spec.options.phase),
            priority: spec.options.priority,
            transport: spec.options.transport.as_deref().map(str::to_owned),
            from_transport: spec.options.from_transport.as_deref().map(str::to_owned),
            blocking: spec.options.blocking,
            retry_on_conflict: spec.options.retry_on_conflict,
            in_worker,
            mentions: mentions.collect(),
            sends,
            in_process: false,
            in_workers_of: Vec::new(),
        }
    }

    /// Adds where the handler runs for the messages of `entry`.
    fn placed(self, app: &AppInner, entry: &Entry) -> Self {
        let is_early = self.phase.is_some_and(|phase| phase != Phase::AfterCommit);
        let named = self.transport.as_ref().or(self.from_transport.as_ref());
        let ways: Vec<_> = match named {
            _ if is_early => Vec::new(),
            Some(name) => app.transport(name).into_iter().collect(),
            None => entry.route.iter().map(|index| &app.transports[*index]).collect(),
        };
        let queued = ways.iter().filter(|transport| transport.queue.is_some());
        let in_workers_of: Vec<_> = queued.map(|transport| transport.name.to_string()).collect();
        let in_process =
            (ways.is_empty() && (is_early || named.is_none())) || in_workers_of.len() < ways.len();
        Self { in_process, in_workers_of, ..self }
    }
}
