//! The running handler, as the free functions and injected parameters find it.
//!
//! A frame is current only while its handler is being polled. So it follows the handler's future
//! across threads, and never leaks into a spawned task or a sibling under `join!`.

use std::cell::{Cell, OnceCell, RefCell};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use scoped_tls_hkt::ScopedKey;

use super::{Delivery, Nesting, Origin, Parent, Scope, ScopeGuard};
use crate::bus::wiring::AppRef;
use crate::future::poll_fn;
use crate::memory::{Pooled, Rare, poolable};
use crate::message::{
    BusError, CausationChain, DispatchError, Link, MessageKind, MessageType, Phase, Stamps,
};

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
#[repr(usize)] // Structs that end in a lone byte are copied piece by piece.
pub(crate) enum Role {
    /// A command handler, a subscriber or a schedule's function.
    #[default]
    Writer,
    /// A batch handler in a worker. Its messages may have different stamps, so it has none.
    Batch,
    /// It may only ask queries.
    Query,
    /// It may write through its unit's transaction, and only ask queries.
    Projection,
    /// A workflow's function. It may send nothing, since a replay would send it again.
    Workflow,
    /// Middleware around a nested message. What it sends joins the unit of that message's sender.
    Middleware,
    /// Other middleware, or a lazy service's constructor. What it sends opens units of its own.
    Outside,
}

impl Role {
    pub(crate) fn raises_events(self) -> bool {
        matches!(self, Self::Writer | Self::Batch)
    }

    pub(crate) fn is_read_only(self) -> bool {
        matches!(self, Self::Query | Self::Projection | Self::Workflow)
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
    /// Whether `causation` and `parent` have yet to be made from the frame in [`SENDER`].
    is_unlinked: Cell<bool>,
    causation: OnceCell<Link>,
    /// Empty if the frame's scope is the root of a new unit of work.
    parent: OnceCell<Parent>,
    scope: RefCell<Rare<ScopeGuard>>,
}

poolable!(Frame);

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
        Self {
            app,
            ty,
            stamps,
            role: if ty.kind == MessageKind::Query { Role::Query } else { Role::Writer },
            phase: None,
            is_unlinked: Cell::new(false),
            causation: OnceCell::new(),
            parent: OnceCell::new(),
            scope: RefCell::default(),
        }
    }

    /// A frame whose causation link exists already, as in an envelope.
    #[inline(always)]
    pub(crate) fn with_causation(
        app: &AppRef,
        ty: &'static MessageType,
        stamps: Stamps,
        causation: Arc<CausationChain>,
    ) -> Self {
        Self { causation: Link(causation).into(), ..Self::new(app.clone(), ty, stamps) }
    }

    /// Makes the frame's scope a part of `parent`, and not the root of a new unit of work.
    #[inline(always)]
    pub(crate) fn nest_in(&mut self, parent: Parent) {
        self.parent = parent.into();
    }

    /// Moves the frame to the heap, so that futures pass it on as one pointer.
    pub(crate) fn pooled(self) -> Pooled<Self> {
        Pooled::reserve().fill(self)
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

    /// Polls `future` in this frame.
    #[inline(always)]
    pub(crate) fn poll<T>(
        &self,
        future: Pin<&mut dyn Future<Output = T>>,
        context: &mut Context<'_>,
    ) -> Poll<T> {
        self.enter(|| future.poll(context))
    }

    /// Makes this the current frame whenever `future` is polled.
    #[inline(always)]
    pub(crate) fn run<F: Future + Unpin>(
        &mut self,
        mut future: F,
    ) -> impl Future<Output = F::Output> + Unpin {
        poll_fn(
            #[inline(always)]
            move |context| self.enter(|| future.poll_unpin(context)),
        )
    }

    /// Nests this new frame in the current one, if that may send its message, and makes its first poll.
    ///
    /// A handler that returns from that poll without having asked for its ids or its scope needs no
    /// link to its sender, and then neither of them allocates.
    #[inline(never)]
    pub(crate) fn poll_nested<T, E>(
        &mut self,
        handler: Pin<&mut dyn Future<Output = Result<T, DispatchError<E>>>>,
        context: &mut Context<'_>,
    ) -> Poll<Result<T, DispatchError<E>>> {
        CURRENT.with(|sender| {
            self.inherit(sender)?;
            self.is_unlinked.set(true);
            SENDER.set(sender, || {
                let poll = self.poll(handler, context);
                if poll.is_pending() {
                    self.link();
                }
                self.is_unlinked.set(false);
                poll
            })
        })
    }

    fn inherit(&mut self, sender: &Self) -> Result<(), BusError> {
        sender.link();
        let begins_chain = sender.causation.get().is_none();
        if sender.role.is_read_only() || !begins_chain || self.app.policy.max_chain_length <= 1 {
            sender.origin().check(&self.app, self.ty, false)?;
        }
        self.stamps.inherit(&sender.stamps);
        Ok(())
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
            let cause = Some(Arc::clone(sender.causation()));
            let _ = self.causation.set(Link(CausationChain::shared(&self.ty.key, cause)));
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
        self.causation.get_or_init(|| Link(CausationChain::shared(&self.ty.key, None)))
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

    /// Notes that a worker itself runs the frame's function, and may run it again. Only an app with a
    /// database has a use for that.
    pub(crate) fn set_delivery(&self, delivery: impl FnOnce() -> Delivery) -> Result<(), BusError> {
        if self.app.database.is_some() { self.scope().set_delivery(delivery()) } else { Ok(()) }
    }

    /// The frame's scope, which is opened on first use.
    #[inline]
    pub(crate) fn scope(&self) -> Scope {
        let open = || ScopeGuard::open(&self.app, self.ty, self.parent());
        Scope::clone(self.scope.borrow_mut().get_or_insert_with(open))
    }

    #[inline(always)]
    pub(crate) fn take_or_open_scope(&self) -> ScopeGuard {
        self.take_scope().unwrap_or_else(|| ScopeGuard::open(&self.app, self.ty, self.parent()))
    }

    #[inline(always)]
    pub(crate) fn has_scope(&mut self) -> bool {
        self.scope.get_mut().is_some()
    }

    /// Whether dropping the frame would do nothing. One without a link has no parent either.
    #[inline(always)]
    pub(crate) fn holds_nothing(&mut self) -> bool {
        !self.has_scope()
            && self.causation.get().is_none()
            && self.stamps.is_empty()
            && matches!(self.app, AppRef::Process(_))
    }

    /// Takes the scope out. The frame's next use opens a new one.
    #[inline(always)]
    pub(crate) fn take_scope(&self) -> Option<ScopeGuard> {
        self.scope.borrow_mut().take()
    }

    #[inline(always)]
    pub(crate) fn give_back_scope(&self, scope: Option<ScopeGuard>) {
        self.scope.replace(scope.into());
    }

    /// A copy of the frame, as for another thread. The scope moves to the copy.
    pub(crate) fn move_out(&self) -> Pooled<Self> {
        let causation = Arc::clone(self.causation());
        let mut copy = Self::with_causation(&self.app, self.ty, self.stamps.clone(), causation);
        copy.parent = self.parent.clone();
        copy.give_back_scope(self.take_scope());
        (copy.role, copy.phase) = (self.role, self.phase);
        copy.pooled()
    }
}
