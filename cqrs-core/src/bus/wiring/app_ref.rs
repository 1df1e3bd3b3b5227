//! References to an app and to one of its buses, as the bus handles hold them.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::{AppInner, Bus};
use crate::message::text::{printable, suggest};
use crate::message::{
    BusError, Command, ErrorKind, Event, IntoStamps, MessageKind, NewMessage, Stamps,
};

#[derive(Clone)]
pub(crate) enum AppRef {
    /// The installed or the default app. It lives for ever, so it needs no reference count.
    Process(&'static AppInner),
    Built(Arc<Shard>),
}

/// Beyond this many threads, some share a reference count.
const SHARDS: usize = 32;

/// One of a built app's reference counts, on a cache line of its own. A single count would be
/// contended by all threads that dispatch.
#[repr(align(128))]
pub(crate) struct Shard {
    inner: Arc<AppInner>,
    /// The shards for dispatches, by thread. Empty in those shards themselves.
    per_thread: Box<[Arc<Self>]>,
}

impl Shard {
    fn new(inner: &Arc<AppInner>, threads: usize) -> Arc<Self> {
        let per_thread = (0..threads).map(|_| Self::new(inner, 0)).collect();
        Arc::new(Self { inner: Arc::clone(inner), per_thread })
    }

    #[inline(never)]
    fn for_this_thread(self: &Arc<Self>) -> Arc<Self> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static INDEX: usize = THREADS.fetch_add(1, Ordering::Relaxed) % SHARDS;
        }
        Arc::clone(self.per_thread.get(INDEX.with(|index| *index)).unwrap_or(self))
    }
}

impl AppRef {
    pub(crate) fn built(inner: AppInner) -> Self {
        Self::Built(Shard::new(&Arc::new(inner), SHARDS))
    }

    /// A clone that counts on this thread's shard.
    #[inline]
    fn for_this_thread(&self) -> Self {
        match self {
            Self::Process(inner) => Self::Process(inner),
            Self::Built(shard) => Self::Built(shard.for_this_thread()),
        }
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        std::ptr::eq::<AppInner>(&**self, &**other)
    }

    #[inline]
    pub(crate) fn default_bus(self, kind: MessageKind) -> BusRef {
        BusRef::Resolved(ResolvedBus { app: self, index: kind as usize })
    }
}

impl Deref for AppRef {
    type Target = AppInner;

    #[inline]
    fn deref(&self) -> &AppInner {
        match self {
            Self::Process(inner) => inner,
            Self::Built(shard) => &shard.inner,
        }
    }
}

/// How a handle from the free functions, such as `command_bus()`, finds its app.
pub(crate) struct ProcessApp {
    pub(crate) existing: fn() -> Option<AppRef>,
    /// Builds the default app if no app exists.
    pub(crate) existing_or_default: fn() -> Result<AppRef, BusError>,
}

/// What a bus handle holds.
#[derive(Clone)]
pub(crate) enum BusRef {
    Resolved(ResolvedBus),
    /// A default bus that was taken before any app existed. Each use looks for the app.
    Early(&'static ProcessApp, MessageKind),
    /// One variant for both of these, since each further one shows in the cost of a dispatch.
    Indirect(Arc<IndirectBus>),
}

pub(crate) enum IndirectBus {
    /// A named bus that could not be found when it was taken. Each use looks for it again.
    Named(BusRef, String),
    /// A bus that adds these stamps to all that it sends. It is never inside another.
    Stamped(BusRef, Stamps),
}

impl IndirectBus {
    #[inline(never)]
    fn try_resolve(&self) -> Option<ResolvedBus> {
        match self {
            Self::Named(bus, name) => bus.try_resolve_named(name),
            Self::Stamped(bus, _) => bus.try_resolve(),
        }
    }

    #[inline(never)]
    fn try_resolve_unstamped(&self) -> Option<ResolvedBus> {
        matches!(self, Self::Named(..)).then(|| self.try_resolve())?
    }
}

impl BusRef {
    /// The bus, for one dispatch, if it exists by now.
    #[inline(always)]
    pub(crate) fn try_resolve(&self) -> Option<ResolvedBus> {
        self.try_resolve_with(IndirectBus::try_resolve)
    }

    /// Like [`try_resolve`](Self::try_resolve), but `None` for a bus that has stamps to add.
    #[inline(always)]
    pub(crate) fn try_resolve_unstamped(&self) -> Option<ResolvedBus> {
        self.try_resolve_with(IndirectBus::try_resolve_unstamped)
    }

    #[inline(always)]
    fn try_resolve_with(
        &self,
        indirectly: impl FnOnce(&IndirectBus) -> Option<ResolvedBus>,
    ) -> Option<ResolvedBus> {
        let (app, index) = match self {
            Self::Resolved(ResolvedBus { app, index }) => (app.for_this_thread(), *index),
            Self::Early(process, kind) => ((process.existing)()?, *kind as usize),
            Self::Indirect(indirect) => return indirectly(indirect),
        };
        Some(ResolvedBus { app, index })
    }

    #[inline(always)]
    fn as_stamped(&self) -> Option<(&Self, &Stamps)> {
        let Self::Indirect(indirect) = self else { return None };
        let IndirectBus::Stamped(bus, stamps) = &**indirect else { return None };
        Some((bus, stamps))
    }

    #[cold]
    fn try_resolve_named(&self, name: &str) -> Option<ResolvedBus> {
        self.try_resolve()?.sibling(name).ok()
    }

    /// A clone for one dispatch. It is resolved now if possible, while the caller's app is known. Its
    /// messages have to have their [`stamps`](Self::stamps) already.
    #[inline]
    pub(crate) fn for_dispatch(&self) -> Self {
        self.try_resolve().map_or_else(|| self.clone(), Self::Resolved)
    }

    #[inline]
    pub(crate) fn resolve(self) -> Result<ResolvedBus, BusError> {
        match self {
            Self::Resolved(bus) => Ok(bus),
            other => other.look_up(),
        }
    }

    #[cold]
    fn look_up(&self) -> Result<ResolvedBus, BusError> {
        match self {
            Self::Resolved(bus) => Ok(bus.clone()),
            Self::Early(process, kind) => {
                Ok(ResolvedBus { app: (process.existing_or_default)()?, index: *kind as usize })
            }
            Self::Indirect(indirect) => match &**indirect {
                IndirectBus::Named(bus, name) => bus.look_up()?.sibling(name),
                IndirectBus::Stamped(bus, _) => bus.look_up(),
            },
        }
    }

    /// The bus of the same app and kind that is called `name`.
    pub(crate) fn named(&self, name: &str) -> Self {
        if let Some((bus, stamps)) = self.as_stamped() {
            return bus.named(name).with_stamps(stamps.clone());
        }
        let by_name =
            || Self::Indirect(Arc::new(IndirectBus::Named(self.clone(), name.to_owned())));
        self.try_resolve_named(name).map_or_else(by_name, Self::Resolved)
    }

    pub(crate) fn with_stamps(&self, stamps: Stamps) -> Self {
        let plain = self.as_stamped().map_or(self, |(bus, _)| bus);
        Self::Indirect(Arc::new(IndirectBus::Stamped(plain.clone(), self.stamps(stamps))))
    }

    /// A message's `own` stamps, and those of this bus whose types are not among them.
    #[inline(always)]
    pub(crate) fn stamps(&self, own: impl IntoStamps) -> Stamps {
        match self.as_stamped() {
            Some((_, stamps)) => own.into_stamps().or_defaults(stamps),
            None => own.into_stamps(),
        }
    }

    #[inline]
    #[track_caller]
    pub(crate) fn command<C: Command>(&self, command: C, stamps: impl IntoStamps) -> NewMessage {
        NewMessage::command(command, self.stamps(stamps))
    }

    #[inline]
    #[track_caller]
    pub(crate) fn event<E: Event>(&self, event: E, stamps: impl IntoStamps) -> NewMessage {
        NewMessage::event(event, self.stamps(stamps))
    }
}

/// One bus of an existing app.
#[derive(Clone)]
pub(crate) struct ResolvedBus {
    pub(crate) app: AppRef,
    /// The index into [`AppInner::buses`].
    pub(crate) index: usize,
}

impl ResolvedBus {
    #[inline]
    pub(crate) fn bus(&self) -> &Bus {
        &self.app.buses[self.index]
    }

    fn sibling(&self, name: &str) -> Result<Self, BusError> {
        let kind = self.bus().kind;
        let index = self.app.bus_named(name, kind).ok_or_else(|| {
            let known = self.app.buses.iter().filter(|bus| bus.kind == kind).map(|bus| bus.name);
            let hint = suggest(name, known);
            let text = format!("the app has no {kind} bus `{}`; {hint}", printable(name));
            BusError::new(ErrorKind::Routing, text)
        })?;
        Ok(Self { app: self.app.clone(), index })
    }
}
