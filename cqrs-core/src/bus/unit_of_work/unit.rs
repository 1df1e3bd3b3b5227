//! The state of one unit of work. All access goes through a [`Scope`](super::Scope).

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use fnv::FnvHashMap;
use parking_lot::Mutex;

use super::{Effect, Effects, EventOwner, Origin, UnitId};
use crate::bus::wiring::AppRef;
use crate::memory::{Pool, Rare};
use crate::message::{AnyBox, BusError, Envelope, MessageType, Phase};
use crate::transaction::{AppDatabase, Participant, Savepoint};

pub(super) type ScopeId = u64;

/// The scope of the outermost handler.
pub(super) const ROOT: ScopeId = 0;

#[derive(Default)]
pub(super) struct UnitOfWork {
    /// `None` only while the unit waits in its pool, where it must not keep an app alive.
    pub(super) app: Option<AppRef>,
    pub(super) scopes: Mutex<Scopes>,
}

thread_local!(static SPARES: Pool<Arc<UnitOfWork>> = const { Pool::new() });

impl UnitOfWork {
    #[inline]
    pub(super) fn open(app: &AppRef, ty: &'static MessageType) -> Arc<Self> {
        let mut shared = Pool::take(&SPARES).unwrap_or_default();
        let unit = Arc::get_mut(&mut shared).expect("nothing else refers to a spare unit");
        let scopes = unit.scopes.get_mut();
        (scopes.root.ty, scopes.root.flushed) = (Some(ty), 0);
        (scopes.is_root_closed, scopes.unit_id) = (false, None);
        unit.app = Some(app.clone());
        shared
    }

    /// Keeps a unit for [`open`](Self::open), if it holds nothing and nothing else refers to it.
    /// The pool gets a clone, so the caller must drop `shared` before any other code runs.
    #[inline]
    pub(super) fn recycle(shared: &mut Arc<Self>) -> bool {
        let Some(unit) = Arc::get_mut(shared) else { return false };
        let Scopes { root, nested, .. } = unit.scopes.get_mut();
        let has_nested = nested.as_ref().is_some_and(|nested| !nested.is_empty());
        if has_nested || root.extras.is_some() || !root.effects.is_empty() {
            return false;
        }
        unit.app = None;
        Pool::put(&SPARES, Arc::clone(shared));
        true
    }
}

/// How a nested scope relates to its parent.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(usize)] // As for `Role`.
pub(crate) enum Nesting {
    /// It has a savepoint of its own.
    Savepoint,
    /// It writes through its parent's savepoint, which saves the database a statement.
    SharedSavepoint,
    /// Middleware has sent its message. It has a savepoint of its own, but its effects skip the
    /// parent, so that an audit event survives the failure of the message that it describes.
    FromMiddleware,
}

#[derive(Default)]
pub(super) struct Scopes {
    /// It stays after it has closed, for the outcome of the commit.
    pub(super) root: ScopeState,
    pub(super) is_root_closed: bool,
    /// The nested scopes that are open. Siblings under `join!` may close in any order.
    nested: Rare<Box<FnvHashMap<ScopeId, ScopeState>>>,
    last_id: ScopeId,
    /// Given out on first use.
    pub(super) unit_id: Option<UnitId>,
}

#[derive(Default)]
pub(super) struct ScopeState {
    /// The message that the scope was opened for.
    pub(super) ty: Option<&'static MessageType>,
    pub(super) parent: Option<(ScopeId, Nesting)>,
    /// The scope that gets this one's effects when it succeeds.
    pub(super) joins: ScopeId,
    pub(super) effects: Effects,
    /// How many of the first effects are known to have no before-save subscribers left to run.
    pub(super) flushed: usize,
    pub(super) extras: Rare<Box<Extras>>,
}

/// The parts of a scope that a handler which only raises events never needs.
#[derive(Default)]
pub(super) struct Extras {
    /// Set in the scope of a function that a worker itself runs.
    pub(super) delivery: Option<super::Delivery>,
    /// How many runs of before-save subscribers have begun, and have not succeeded.
    pub(super) unfinished_flushes: usize,
    pub(super) participants: Vec<Arc<dyn Participant>>,
    /// What has to live for as long as the scope, such as its handler's per-message services.
    pub(super) held: Vec<AnyBox>,
    /// Made on first use. The root's is the transaction itself.
    pub(super) savepoint: Option<Arc<Savepoint>>,
    /// An error that had no caller to go to. It fails the handler when that returns.
    pub(super) fault: Option<BusError>,
    /// For a handler with `retry_on_conflict`. It is set by a conflict in this scope, or in one inside it.
    pub(super) has_conflicted: Option<Arc<AtomicBool>>,
    /// Made when an entity first records an event during this scope's handler.
    pub(super) owner: Option<Arc<EventOwner>>,
    /// In an app with event sources, the handler for which their events are raised.
    pub(super) collector: Option<Box<Origin>>,
}

impl Scopes {
    /// The scope, unless it has closed.
    #[inline]
    pub(super) fn get(&mut self, id: ScopeId) -> Option<&mut ScopeState> {
        match id {
            ROOT => (!self.is_root_closed).then_some(&mut self.root),
            _ => self.nested.as_mut()?.get_mut(&id),
        }
    }

    /// The scope to which effects go that are sent under `parent`.
    pub(super) fn target(&mut self, parent: ScopeId, nesting: Nesting) -> ScopeId {
        match self.get(parent) {
            Some(state) if nesting == Nesting::FromMiddleware => state.joins,
            _ => parent,
        }
    }

    /// Takes a nested scope out, which closes it.
    pub(super) fn remove(&mut self, id: ScopeId) -> Option<ScopeState> {
        self.nested.as_mut()?.remove(&id)
    }

    pub(super) fn open(
        &mut self,
        ty: &'static MessageType,
        parent: ScopeId,
        nesting: Nesting,
    ) -> ScopeId {
        let joins = self.target(parent, nesting);
        self.last_id += 1;
        let state = ScopeState {
            ty: Some(ty),
            parent: Some((parent, nesting)),
            joins,
            ..ScopeState::default()
        };
        self.nested.get_or_insert_default().insert(self.last_id, state);
        self.last_id
    }

    /// Visits the scope and the open scopes around it, innermost first, until `visit` gives a value.
    pub(super) fn find_outwards<T>(
        &mut self,
        mut id: ScopeId,
        mut visit: impl FnMut(ScopeId, &mut ScopeState) -> Option<T>,
    ) -> Option<T> {
        loop {
            let state = self.get(id)?;
            if let Some(found) = visit(id, state) {
                return Some(found);
            }
            (id, _) = state.parent?;
        }
    }

    /// The scope's savepoint, made with those around it if need be. `None` if one of them has closed.
    pub(super) fn savepoint(
        &mut self,
        id: ScopeId,
        database: &Arc<AppDatabase>,
    ) -> Option<Arc<Savepoint>> {
        let state = self.get(id)?;
        let parent = state.parent;
        let extras = state.extras();
        let savepoint = match (&extras.savepoint, parent) {
            (Some(savepoint), _) => return Some(Arc::clone(savepoint)),
            (None, None) => Savepoint::outermost(database, &extras.participants),
            (None, Some((parent, Nesting::SharedSavepoint))) => {
                return self.savepoint(parent, database);
            }
            (None, Some((parent, _))) => self.savepoint(parent, database)?.nest(),
        };
        Some(Arc::clone(self.get(id)?.extras().savepoint.insert(savepoint)))
    }
}

impl ScopeState {
    pub(super) fn extras(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    /// Whether an event is due before the save. That event is then at the index `flushed`.
    pub(super) fn needs_flush(&mut self) -> bool {
        while let Some(effect) = self.effects.get_mut(self.flushed) {
            if matches!(effect, Effect::Deferred(event) if event.is_due_before_save) {
                return true;
            }
            self.flushed += 1;
        }
        false
    }

    /// The next event for the before-save subscribers, whose run then counts as unfinished.
    pub(super) fn begin_flush(&mut self) -> Option<Envelope> {
        if self.needs_flush()
            && let Some(Effect::Deferred(event)) = self.effects.get_mut(self.flushed)
        {
            event.is_due_before_save = false;
            let envelope = event.envelope.share(Some(Phase::BeforeSave));
            self.extras().unfinished_flushes += 1;
            return envelope;
        }
        None
    }

    /// Tells the entities that have recorded events in this scope how it ended.
    pub(super) fn end(&self, has_succeeded: bool) {
        if let Some(owner) = self.extras.as_ref().and_then(|extras| extras.owner.as_ref()) {
            owner.end(has_succeeded);
        }
    }
}
