//! One bus's middleware and handlers, and its table of message types.

use std::any::{Any, TypeId};
use std::sync::{Arc, OnceLock};

use super::{BoxedMiddleware, Handler};
use crate::message::{MessageKind, MessageType, Phase, Stamps};
use crate::registry::TypeMap;
use crate::telemetry::spans;

pub(crate) struct Bus {
    pub(crate) name: &'static str,
    pub(crate) kind: MessageKind,
    /// The middleware, outermost first.
    pub(crate) chain: Arc<[BoxedMiddleware]>,
    /// The middleware for messages that implement `Validate`, which includes their validation.
    pub(crate) validating_chain: Arc<[BoxedMiddleware]>,
    /// All handlers, in running order: by phase, then by priority.
    pub(crate) handlers: Vec<Arc<Handler>>,
    pub(crate) entries: TypeMap<Entry>,
    /// The entries of generic message types, which cannot register themselves. Each is made on first use.
    pub(crate) unregistered: EntryList,
}

impl Bus {
    pub(crate) fn chain_for(&self, ty: &MessageType) -> &Arc<[BoxedMiddleware]> {
        if ty.abilities.validate.is_some() { &self.validating_chain } else { &self.chain }
    }

    pub(super) fn handles(&self, message: TypeId) -> bool {
        self.entries.get(&message).is_some_and(|entry| !entry.handlers.is_empty())
    }

    #[inline]
    pub(crate) fn entry(&self, ty: &'static MessageType) -> &Entry {
        self.entries.get(&ty.key.id).unwrap_or_else(|| self.unregistered_entry(ty))
    }

    #[cold]
    fn unregistered_entry(&self, ty: &'static MessageType) -> &Entry {
        let mut list = &self.unregistered;
        loop {
            let new = || Box::new((self.new_entry(ty, Vec::new(), None), EntryList::default()));
            let (entry, rest) = &**list.0.get_or_init(new);
            if entry.ty.key.id == ty.key.id {
                return entry;
            }
            list = rest;
        }
    }

    pub(crate) fn new_entry(
        &self,
        ty: &'static MessageType,
        route: Vec<usize>,
        missing_transport: Option<String>,
    ) -> Entry {
        let handlers: Vec<_> = self.handlers.iter().filter(|one| one.takes(ty)).cloned().collect();
        let starts_workflow = ty.kind == MessageKind::Command
            && handlers.iter().any(|one| one.options.workflow.is_some());
        let is_routed = !route.is_empty()
            || starts_workflow
            || missing_transport.is_some()
            || ty.ordering_key().is_some()
            || handlers.iter().any(|handler| handler.options.transport.is_some());
        let typed = handlers.first().filter(|handler| {
            let is_controlled = handler.is_wrapped || handler.options.retry_on_conflict > 0;
            !is_routed && !is_controlled && self.chain_for(ty).is_empty()
        });
        let has_phase = |phase| handlers.iter().any(|one| one.options.phase == phase);
        let is_due_before_save = has_phase(Phase::BeforeSave);
        // Middleware may route or refuse an event, which after the commit would be too late.
        let may_be_routed = ty.abilities.wire.is_some() && !self.chain.is_empty();
        let is_validated = ty.abilities.validate.or(ty.abilities.validator).is_some();
        let is_due_before_commit = has_phase(Phase::BeforeCommit)
            || is_routed
            || may_be_routed
            || (is_validated && !is_due_before_save);
        Entry {
            ty,
            middleware: Arc::clone(self.chain_for(ty)),
            route,
            missing_transport,
            typed_start: typed.and_then(|handler| handler.body.typed),
            has_constructed: handlers.iter().any(|handler| !handler.constructed.is_empty()),
            is_routed,
            starts_workflow,
            has_bound_subscribers: handlers.iter().any(|one| one.options.from_transport.is_some()),
            is_due_before_save,
            is_due_before_commit,
            first_after_commit: handlers
                .partition_point(|one| one.options.phase != Phase::AfterCommit),
            span_name: spans::dispatch_name(ty),
            handlers,
        }
    }
}

/// A list that can grow while its entries are borrowed.
#[derive(Default)]
pub(crate) struct EntryList(OnceLock<Box<(Entry, Self)>>);

/// What one bus does with one type of message.
pub(crate) struct Entry {
    pub(crate) ty: &'static MessageType,
    /// The middleware, outermost first.
    pub(crate) middleware: Arc<[BoxedMiddleware]>,
    /// In running order. A command or a query has at most one.
    pub(crate) handlers: Vec<Arc<Handler>>,
    /// Indexes into [`AppInner::transports`](super::AppInner::transports).
    pub(crate) route: Vec<usize>,
    /// A transport of the route that the app lacks. Only a message outside `only_modules` has one.
    pub(crate) missing_transport: Option<String>,
    /// The handler's `TypedStart`, if the wiring has nothing that stands before or around the handler.
    pub(crate) typed_start: Option<&'static (dyn Any + Send + Sync)>,
    /// Whether a handler takes a lazy or a per-message service.
    pub(crate) has_constructed: bool,
    is_routed: bool,
    /// Whether this is a command whose handler is a workflow.
    pub(crate) starts_workflow: bool,
    /// Whether a subscriber has `from_transport`, and so does not hear every such event.
    pub(crate) has_bound_subscribers: bool,
    /// Whether a raised event passes through its bus in these phases, whatever its stamps.
    pub(crate) is_due_before_save: bool,
    pub(crate) is_due_before_commit: bool,
    /// The index in `handlers` at which the after-commit subscribers begin.
    pub(crate) first_after_commit: usize,
    pub(crate) span_name: Box<str>,
}

impl Entry {
    /// Whether the message has a route, or a stamp that asks for a transport.
    #[inline(always)]
    pub(crate) fn is_routed(&self, stamps: &Stamps) -> bool {
        self.is_routed || stamps.affect_routing()
    }

    /// Whether a worker has a handler to run for such a message from `transport`.
    pub(crate) fn is_handled_from(&self, transport: &str) -> bool {
        match self.ty.kind {
            MessageKind::Event => {
                self.in_phase(Phase::AfterCommit).any(|one| one.hears_from(transport, false))
            }
            _ => !self.handlers.is_empty(),
        }
    }

    pub(crate) fn in_phase(&self, phase: Phase) -> impl Iterator<Item = &Arc<Handler>> {
        self.handlers.iter().filter(move |handler| handler.options.phase == phase)
    }

    /// An event that no unit of work has raised has no phase, and all its subscribers are yet to run.
    #[inline]
    pub(crate) fn yet_to_run(&self, phase: Option<Phase>) -> &[Arc<Handler>] {
        &self.handlers[phase.map_or(0, |_| self.first_after_commit)..]
    }

    /// How many subscribers name `transport` as their own.
    pub(crate) fn pinned_to(&self, transport: &str) -> usize {
        let is_pinned = |one: &&Arc<Handler>| one.options.transport.as_deref() == Some(transport);
        self.handlers.iter().filter(is_pinned).count()
    }

    /// Whether this is an event with neither a subscriber nor a route.
    pub(crate) fn is_unheard(&self) -> bool {
        self.ty.kind == MessageKind::Event && self.handlers.is_empty() && self.route.is_empty()
    }
}
