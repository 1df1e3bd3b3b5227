//! One handler's part of a unit of work, and what can be added to it while it is open.

use std::any::Any;
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use super::unit::{ROOT, ScopeId, ScopeState, Scopes, UnitOfWork};
use super::{Deferred, Effect, EventOwner, Nesting, Origin};
use crate::bus::wiring::{AppRef, Handler};
use crate::message::text::bare_name;
use crate::message::{AnyBox, BusError, DispatchError, Envelope, ErrorKind, Failure, MessageType};
use crate::transaction::jobs::Jobs;
use crate::transaction::{InboxKey, OutboundMessage, Participant, Savepoint};

/// A reference to a scope. It may outlive the scope, whose methods then fail or do nothing.
#[derive(Clone)]
pub(crate) struct Scope {
    pub(super) unit: Arc<UnitOfWork>,
    pub(super) id: ScopeId,
    /// The message that the scope was opened for.
    pub(crate) ty: &'static MessageType,
}

/// Tells units of work apart. No id is used twice, since a commit may outlive its unit.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct UnitId(NonZeroU64);

/// The scope in which a nested message runs.
#[derive(Clone)]
pub(crate) struct Parent {
    pub(crate) scope: Scope,
    pub(crate) nesting: Nesting,
}

/// What the inbox knows a unit of work by.
#[derive(Clone)]
pub(crate) enum Delivery {
    /// The unit's message, or for a batch each of its messages, and this handler.
    To(Arc<Handler>),
    /// A schedule's tick, or the run of a failure handler.
    Keyed(Box<InboxKey>),
}

impl Parent {
    /// Adds effects as a nested scope would when it succeeds.
    pub(crate) fn add(&self, effects: impl IntoIterator<Item = Effect>) -> Result<(), BusError> {
        let id = self.scope.unit.scopes.lock().target(self.scope.id, self.nesting);
        self.scope.add_to(id, effects)
    }
}

impl Scope {
    #[inline]
    pub(crate) fn app(&self) -> &AppRef {
        self.unit.app.as_ref().expect("a unit in use has its app")
    }

    pub(crate) fn unit_id(&self) -> UnitId {
        static GIVEN: AtomicU64 = AtomicU64::new(0);
        let next = || UnitId(NonZeroU64::MIN.saturating_add(GIVEN.fetch_add(1, Ordering::Relaxed)));
        *self.unit.scopes.lock().unit_id.get_or_insert_with(next)
    }

    pub(crate) fn root(&self) -> Self {
        Self { id: ROOT, ..self.clone() }
    }

    pub(crate) fn is_root(&self) -> bool {
        self.id == ROOT
    }

    pub(crate) fn as_parent(&self, nesting: Nesting) -> Parent {
        Parent { scope: self.clone(), nesting }
    }

    pub(crate) fn name(&self) -> &'static str {
        bare_name(self.ty.key.path())
    }

    /// Runs `action` under the unit's lock. It fails if the scope has closed.
    #[inline(always)]
    fn with<T>(&self, action: impl FnOnce(&mut ScopeState) -> T) -> Result<T, BusError> {
        let mut scopes = self.unit.scopes.lock();
        let state = scopes.get(self.id).ok_or_else(|| self.closed_error())?;
        Ok(action(state))
    }

    #[cold]
    pub(crate) fn closed_error(&self) -> BusError {
        let text = format!(
            "the unit of work of `{}` has ended, so nothing more can join it; a task that \
             outlives its handler needs a bus of its own, such as `EventBus`",
            self.name()
        );
        BusError::new(ErrorKind::Misuse, text)
    }

    pub(crate) fn check_is_open(&self) -> Result<(), BusError> {
        self.with(|_| ())
    }

    /// Whether this is `outer`, or an open scope nested in it.
    pub(crate) fn is_inside(&self, outer: &Self) -> bool {
        let is_outer = |id, _: &mut ScopeState| (id == outer.id).then_some(());
        Arc::ptr_eq(&self.unit, &outer.unit)
            && self.unit.scopes.lock().find_outwards(self.id, is_outer).is_some()
    }

    #[inline(always)]
    pub(crate) fn push(&self, message: Deferred) -> Result<(), BusError> {
        self.with(|state| state.effects.push(message.into()))
    }

    pub(crate) fn add(&self, effects: impl IntoIterator<Item = Effect>) -> Result<(), BusError> {
        self.add_to(self.id, effects)
    }

    fn add_to(
        &self,
        id: ScopeId,
        effects: impl IntoIterator<Item = Effect>,
    ) -> Result<(), BusError> {
        let mut scopes = self.unit.scopes.lock();
        let state = scopes.get(id).ok_or_else(|| self.closed_error())?;
        effects.into_iter().for_each(|effect| state.effects.push(effect));
        Ok(())
    }

    /// Makes `participant` a part of the commit. It is dropped if this scope, or one around it, rolls back.
    pub(crate) fn enlist(&self, participant: Arc<dyn Participant>) -> Result<(), BusError> {
        self.with(|state| state.extras().participants.push(participant))
    }

    pub(super) fn set_delivery(&self, delivery: Delivery) -> Result<(), BusError> {
        self.with(|state| state.extras().delivery = Some(delivery))
    }

    pub(crate) fn delivery(&self) -> Option<Delivery> {
        self.with(|state| state.extras.as_ref()?.delivery.clone()).ok()?
    }

    /// Keeps `value` alive until the scope has been released, committed or rolled back.
    pub(crate) fn hold(&self, value: AnyBox) -> Result<(), BusError> {
        self.with(|state| state.extras().held.push(value))
    }

    /// The scope's part of the transaction. `None` in an app without a database, or once it has closed.
    pub(crate) fn savepoint(&self) -> Option<Arc<Savepoint>> {
        self.unit.scopes.lock().savepoint(self.id, self.app().database.as_ref()?)
    }

    /// Like [`savepoint`](Self::savepoint), in the database of the jobs' records, which an app without a
    /// database may have too. The unit's messages then belong in that transaction.
    pub(crate) fn savepoint_for(&self, jobs: &Jobs) -> Option<Arc<Savepoint>> {
        let savepoint = self.unit.scopes.lock().savepoint(self.id, jobs.database()?)?;
        savepoint.include_messages();
        Some(savepoint)
    }

    /// Whether the unit's transaction has begun.
    pub(crate) fn is_in_transaction(&self) -> bool {
        let root = self.root().with(|state| state.extras.as_ref()?.savepoint.clone());
        root.ok().flatten().is_some_and(|savepoint| savepoint.has_begun())
    }

    /// Whether any effect waits in this scope, or in one around it.
    pub(crate) fn has_effects(&self) -> bool {
        let has_any = |_, state: &mut ScopeState| (!state.effects.is_empty()).then_some(());
        self.unit.scopes.lock().find_outwards(self.id, has_any).is_some()
    }

    /// Makes the scope's handler fail with `error` when it returns. The first error counts.
    pub(crate) fn fail(&self, error: BusError) -> Result<(), BusError> {
        self.with(|state| {
            state.extras().fault.get_or_insert(error);
        })
    }

    /// Copies of the packets that wait in this scope.
    pub(crate) fn messages(&self) -> Vec<OutboundMessage> {
        let copy = |effect: &Effect| match effect {
            Effect::Message(message) => Some(OutboundMessage::clone(message)),
            _ => None,
        };
        self.with(|state| state.effects.iter().filter_map(copy).collect()).unwrap_or_default()
    }

    /// Notes a version conflict, which the handler of this scope or of any around it may retry.
    pub(crate) fn note_conflict(&self) {
        self.unit.scopes.lock().find_outwards(self.id, |_, state| -> Option<()> {
            state.extras.as_ref()?.has_conflicted.as_ref()?.store(true, Ordering::Relaxed);
            None
        });
    }

    /// Shows the error of the scope's handler to its transaction, which may not have seen the statement at fault.
    #[cold]
    pub(crate) fn note_failure<E: 'static>(&self, failure: &DispatchError<E>) {
        if let DispatchError::Handler(error) = failure {
            self.note_handler_error(error);
        }
    }

    #[inline(never)]
    fn note_handler_error(&self, error: &dyn Any) {
        if let Ok(Some(savepoint)) = self.with(|state| state.extras.as_ref()?.savepoint.clone()) {
            savepoint.note_handler_error(error);
        }
    }

    /// A flag that outlives the scope, and tells whether it met a conflict that another try may not meet.
    pub(crate) fn watch_conflicts(&self) -> Result<Arc<AtomicBool>, BusError> {
        self.with(|state| Arc::clone(state.extras().has_conflicted.get_or_insert_default()))
    }

    /// Names the handler for which the app's event sources are drained into this scope.
    pub(crate) fn set_collector(&self, origin: Origin) -> Result<(), BusError> {
        self.with(|state| state.extras().collector = Some(Box::new(origin)))
    }

    /// The innermost of this scope and those around it that has a collector.
    pub(crate) fn nearest_collector(&self) -> Option<(Origin, Self)> {
        self.unit.scopes.lock().find_outwards(self.id, |id, state| {
            let origin = Origin::clone(state.extras.as_ref()?.collector.as_ref()?);
            Some((origin, Self { unit: Arc::clone(&self.unit), id, ty: state.ty? }))
        })
    }

    /// The token by which entities learn how this scope has ended.
    pub(super) fn owner(&self) -> Option<Arc<EventOwner>> {
        fn of(
            scopes: &mut Scopes,
            unit: &Weak<UnitOfWork>,
            id: ScopeId,
        ) -> Option<Arc<EventOwner>> {
            let state = scopes.get(id)?;
            if let Some(owner) = &state.extras().owner {
                return Some(Arc::clone(owner));
            }
            let ty = state.ty?;
            let parent = state.parent.map(|_| state.joins).and_then(|id| of(scopes, unit, id));
            let owner = EventOwner::new(unit.clone(), id, ty, parent);
            Some(Arc::clone(scopes.get(id)?.extras().owner.insert(owner)))
        }
        of(&mut self.unit.scopes.lock(), &Arc::downgrade(&self.unit), self.id)
    }

    /// The next event for the before-save subscribers. [`end_flush`](Self::end_flush) follows their run.
    pub(crate) fn begin_flush(&self) -> Option<Envelope> {
        self.with(ScopeState::begin_flush).ok()?
    }

    pub(crate) fn end_flush(&self, failure: Option<&Failure>) {
        let _ = match failure {
            None => self.with(|state| state.extras().unfinished_flushes -= 1),
            Some(failure) => {
                let text = format!("`{}` went on after a flush had failed: {failure}", self.name());
                self.fail(BusError::new(ErrorKind::Misuse, text))
            }
        };
    }

    /// Fails if something went wrong in the scope that its handler did not return.
    pub(super) fn check(&self, state: &ScopeState) -> Result<(), BusError> {
        let Some(extras) = &*state.extras else { return Ok(()) };
        if let Some(fault) = &extras.fault {
            return Err(fault.clone());
        }
        if extras.unfinished_flushes > 0 {
            let name = self.name();
            let text = format!(
                "`{name}` returned while a flush was half done; await `flush()` to its end"
            );
            return Err(BusError::new(ErrorKind::Misuse, text));
        }
        Ok(())
    }
}
