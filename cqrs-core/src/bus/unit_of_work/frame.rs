//! The running handler, as the free functions and injected parameters find it.
//!
//! A frame is current only while its handler is being polled. So it follows the handler's future
//! across threads, and never leaks into a spawned task or a sibling under `join!`.

use std::cell::{Cell, OnceCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

use scoped_tls_hkt::ScopedKey;

use super::{Nesting, Origin, Parent, Scope, ScopeGuard};
use crate::bus::wiring::AppRef;
use crate::message::{BusError, CausationChain, Envelope, MessageKind, MessageType, Phase, Stamps};

/// What `scoped_thread_local!` declares, but as a constant, which the optimiser can see through.
macro_rules! scoped_key {
    () => {{
        thread_local!(static KEY: Cell<Option<&'static Frame>> = const { Cell::new(None) });
        &ScopedKey { inner: &KEY }
    }};
}

const CURRENT: &ScopedKey<Frame> = scoped_key!();

/// During the first poll of a nested handler, the frame of its sender.
const SENDER: &ScopedKey<Frame> = scoped_key!();

/// What kind of code runs in a frame, which decides what it may send and where that goes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Role {
    /// A command handler, a subscriber or a schedule's function.
    #[default]
    Writer,
    /// It may only ask queries.
    Query,
    /// It may write through its unit's transaction, and only ask queries.
    Projection,
    /// Middleware around a nested message. What it sends joins the unit of that message's sender.
    Middleware,
    /// Other middleware, or a lazy service's constructor. What it sends opens units of its own.
    Outside,
}

impl Role {
    pub(crate) fn is_read_only(self) -> bool {
        matches!(self, Self::Query | Self::Projection)
    }
}

/// One run of a handler, a middleware chain or a constructor.
///
/// Its causation link and its scope are made on first use. Dropping it rolls that scope back.
pub(crate) struct Frame {
    pub(crate) app: AppRef,
    pub(crate) ty: &'static MessageType,
    pub(crate) stamps: Stamps,
    pub(crate) role: Role,
    /// The phase of a subscriber.
    pub(crate) phase: Option<Phase>,
    /// Whether the future in the frame's place is not the handler's, and is polled outside the frame.
    pub(crate) is_suspended: bool,
    /// Whether `cause` and `parent` have yet to be made from the frame in [`SENDER`].
    is_unlinked: Cell<bool>,
    /// The causation link of the message's sender.
    pub(crate) cause: OnceCell<Arc<CausationChain>>,
    pub(crate) causation: OnceCell<Arc<CausationChain>>,
    /// Empty if the frame's scope is the root of a new unit of work.
    parent: OnceCell<Parent>,
    scope: Cell<Option<ScopeGuard>>,
}

struct RollBack<'a>(&'a Frame);

impl Drop for RollBack<'_> {
    #[cold]
    #[inline(never)]
    fn drop(&mut self) {
        drop(self.0.take_scope());
    }
}

impl Frame {
    /// The frame of a handler whose message has no envelope.
    #[inline(always)]
    pub(crate) fn new(app: AppRef, ty: &'static MessageType, stamps: Stamps) -> Self {
        Self::build(app, ty, stamps, OnceCell::new(), OnceCell::new())
    }

    /// A frame whose causation link exists already, as in an envelope.
    #[inline(always)]
    pub(crate) fn with_causation(
        app: &AppRef,
        ty: &'static MessageType,
        stamps: Stamps,
        causation: Arc<CausationChain>,
        parent: Option<Parent>,
    ) -> Self {
        let parent = parent.map_or_else(OnceCell::new, OnceCell::from);
        Self::build(app.clone(), ty, stamps, causation.into(), parent)
    }

    #[inline(always)]
    pub(crate) fn of(app: &AppRef, envelope: &Envelope, parent: Option<Parent>) -> Self {
        let causation = Arc::clone(&envelope.causation);
        Self::with_causation(app, envelope.ty, envelope.stamps.clone(), causation, parent)
    }

    #[inline(always)]
    fn build(
        app: AppRef,
        ty: &'static MessageType,
        stamps: Stamps,
        causation: OnceCell<Arc<CausationChain>>,
        parent: OnceCell<Parent>,
    ) -> Self {
        Self {
            app,
            ty,
            stamps,
            role: if ty.kind == MessageKind::Query { Role::Query } else { Role::Writer },
            phase: None,
            is_suspended: false,
            is_unlinked: Cell::new(false),
            cause: OnceCell::new(),
            causation,
            parent,
            scope: Cell::new(None),
        }
    }

    #[inline(always)]
    pub(crate) fn is_any_current() -> bool {
        CURRENT.is_set()
    }

    /// Calls `read` with the current frame, if there is one.
    #[inline(always)]
    pub(crate) fn with_current<T>(read: impl FnOnce(&Self) -> T) -> Option<T> {
        if CURRENT.is_set() { Some(CURRENT.with(read)) } else { None }
    }

    /// Makes this the current frame for the length of `poll`. A panic rolls the frame's scope back
    /// at once, since whoever catches it may keep the future.
    #[inline(always)]
    pub(crate) fn enter<T>(&self, poll: impl FnOnce() -> T) -> T {
        let on_panic = RollBack(self);
        let output = CURRENT.set(self, poll);
        std::mem::forget(on_panic);
        output
    }

    /// Makes this the current frame whenever `future` is polled.
    pub(crate) fn run<F: Future + ?Sized>(
        &mut self,
        mut future: Pin<&mut F>,
    ) -> impl Future<Output = F::Output> {
        poll_fn(move |context| self.enter(|| future.as_mut().poll(context)))
    }

    /// Nests this new frame in the current one, if that may send its message, and makes its first poll.
    ///
    /// A handler that returns from that poll without having asked for its ids or its scope needs no
    /// link to its sender, and then neither of them allocates.
    pub(crate) fn nest_in_current<T>(
        &mut self,
        first_poll: impl FnOnce(&mut Self) -> Poll<T>,
    ) -> Result<Poll<T>, BusError> {
        CURRENT.with(|sender| {
            sender.link();
            let begins_chain = sender.causation.get().or(sender.cause.get()).is_none();
            if sender.role.is_read_only() || !begins_chain || self.app.policy.max_chain_length <= 1
            {
                sender.origin().check(&self.app, self.ty, false)?;
            }
            self.stamps.inherit(&sender.stamps);
            self.is_unlinked.set(true);
            Ok(SENDER.set(sender, || {
                let poll = first_poll(self);
                if poll.is_pending() {
                    self.link();
                }
                self.is_unlinked.set(false);
                poll
            }))
        })
    }

    #[inline(always)]
    fn link(&self) {
        if self.is_unlinked.get() {
            self.link_to_sender();
        }
    }

    #[inline(never)]
    fn link_to_sender(&self) {
        self.is_unlinked.set(false);
        SENDER.with(|sender| {
            let _ = self.cause.set(Arc::clone(sender.causation()));
            if let Some(parent) = sender.parent_for(&self.app) {
                let _ = self.parent.set(parent);
            }
        });
    }

    #[inline]
    pub(crate) fn parent(&self) -> Option<&Parent> {
        self.link();
        self.parent.get()
    }

    /// Gives each of the frame's scopes a savepoint of its own, so that it can be retried.
    pub(crate) fn unshare_savepoint(&mut self) {
        if let Some(parent) =
            self.parent.get_mut().filter(|it| it.nesting == Nesting::SharedSavepoint)
        {
            parent.nesting = Nesting::Savepoint;
        }
    }

    #[inline]
    pub(crate) fn causation(&self) -> &Arc<CausationChain> {
        self.link();
        self.causation
            .get_or_init(|| CausationChain::shared(&self.ty.key, self.cause.get().cloned()))
    }

    #[inline]
    pub(crate) fn causation_if_made(&self) -> Option<&Arc<CausationChain>> {
        self.causation.get()
    }

    /// What a message that this frame sends inherits.
    #[inline]
    pub(crate) fn origin(&self) -> Origin {
        let cause = Some(Arc::clone(self.causation()));
        Origin { cause, role: self.role, stamps: self.stamps.clone() }
    }

    /// The scope that a message joins which this frame sends through a bus of `app`.
    pub(super) fn parent_for(&self, app: &AppRef) -> Option<Parent> {
        match self.role {
            _ if !self.app.is(app) => None,
            Role::Outside => None,
            Role::Middleware => Some(self.parent()?.scope.as_parent(Nesting::FromMiddleware)),
            _ => Some(Parent { scope: self.scope(), nesting: Nesting::Savepoint }),
        }
    }

    /// The frame's scope, which is opened on first use.
    #[inline]
    pub(crate) fn scope(&self) -> Scope {
        let guard = self.take_or_open_scope();
        let scope = Scope::clone(&guard);
        self.give_back_scope(Some(guard));
        scope
    }

    #[inline(always)]
    pub(crate) fn take_or_open_scope(&self) -> ScopeGuard {
        match self.take_scope() {
            Some(guard) => guard,
            None => ScopeGuard::open(&self.app, self.ty, self.parent()),
        }
    }

    #[inline(always)]
    pub(crate) fn has_scope(&mut self) -> bool {
        self.scope.get_mut().is_some()
    }

    /// Takes the scope out. The frame's next use opens a new one.
    #[inline(always)]
    pub(crate) fn take_scope(&self) -> Option<ScopeGuard> {
        self.scope.take()
    }

    #[inline(always)]
    pub(crate) fn give_back_scope(&self, scope: Option<ScopeGuard>) {
        self.scope.set(scope);
    }

    /// Rolls back what is left of a run that was cut short, so that the frame can be used again.
    pub(crate) fn reset(&mut self) {
        self.is_suspended = false;
        drop(self.take_scope());
    }

    /// A copy of the frame for another thread. The scope moves to the copy.
    pub(crate) fn move_out(&self) -> Self {
        let causation = Arc::clone(self.causation());
        let parent = self.parent().cloned();
        let copy = Self::with_causation(&self.app, self.ty, self.stamps.clone(), causation, parent);
        copy.give_back_scope(self.take_scope());
        Self { role: self.role, phase: self.phase, ..copy }
    }
}
