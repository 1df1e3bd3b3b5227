//! How a bus handle finds its app.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::app_inner::Bus;
use crate::bus::AppInner;
use crate::message::text::{printable, suggest};
use crate::message::trace_context::Caller;
use crate::message::{BusError, ErrorKind, MessageKind};

/// The process's app lives for ever, so threads that use it share no counter.
#[derive(Clone)]
pub(crate) enum AppRef {
    Process(&'static AppInner),
    Built(Arc<Share>),
}

/// Beyond this many threads, some share a count.
const SHARES: usize = 32;

/// A count of references to a built app, on a cache line of its own.
#[repr(align(128))]
pub(crate) struct Share {
    inner: Arc<AppInner>,
    /// Only the share that the app's handles have has any.
    per_thread: Box<[Arc<Self>]>,
}

impl Share {
    fn new(app: &Arc<AppInner>, threads: usize) -> Arc<Self> {
        let per_thread: Box<[Arc<Self>]> = (0..threads).map(|_| Self::new(app, 0)).collect();
        Arc::new(Self { inner: Arc::clone(app), per_thread })
    }

    #[inline(never)]
    fn for_this_thread(self: &Arc<Self>) -> Arc<Self> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static PLACE: usize = THREADS.fetch_add(1, Ordering::Relaxed) % SHARES;
        }
        Arc::clone(self.per_thread.get(PLACE.with(|place| *place)).unwrap_or(self))
    }
}

impl AppRef {
    pub(crate) fn built(app: AppInner) -> Self {
        Self::Built(Share::new(&Arc::new(app), SHARES))
    }

    /// A clone for one dispatch, which does not slow those of other threads.
    #[inline(always)]
    pub(crate) fn for_this_thread(&self) -> Self {
        match self {
            Self::Process(app) => Self::Process(app),
            Self::Built(share) => Self::Built(share.for_this_thread()),
        }
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        std::ptr::eq::<AppInner>(&**self, &**other)
    }

    #[inline]
    pub(crate) fn default_bus(self, kind: MessageKind) -> BusRef {
        BusRef { app: self, index: kind as usize }
    }
}

impl Deref for AppRef {
    type Target = AppInner;

    #[inline]
    fn deref(&self) -> &AppInner {
        match self {
            Self::Process(app) => app,
            Self::Built(share) => &share.inner,
        }
    }
}

/// Looks for the bus of a handle that was made before its app.
pub(crate) type Finder = Box<dyn Fn() -> Result<ResolvedBus, BusError> + Send + Sync>;

/// What a bus handle holds.
#[derive(Clone)]
pub(crate) struct BusRef {
    pub(crate) app: AppRef,
    pub(crate) index: usize,
}

impl BusRef {
    /// It points to an empty app that holds `find`, so the short way needs no case for it.
    pub(crate) fn late(
        find: impl Fn() -> Result<ResolvedBus, BusError> + Send + Sync + 'static,
    ) -> Self {
        let empty = AppInner { stands_in_for: Some(Box::new(find)), ..AppInner::default() };
        Self { app: AppRef::Built(Share::new(&Arc::new(empty), 0)), index: 0 }
    }

    #[inline]
    pub(crate) fn resolve(self) -> Result<ResolvedBus, BusError> {
        match &self.app.stands_in_for {
            Some(find) => find(),
            None => Ok(ResolvedBus::new(self.app, self.index)),
        }
    }

    /// Another bus of the same app and kind. A wrong name is the error of each use.
    pub(crate) fn named(&self, name: &str) -> Self {
        if self.app.stands_in_for.is_none()
            && let Ok(ResolvedBus { app, index, .. }) =
                self.clone().resolve().and_then(|bus| bus.sibling(name))
        {
            return Self { app, index };
        }
        let (base, name) = (self.clone(), name.to_owned());
        Self::late(move || base.clone().resolve()?.sibling(&name))
    }
}

/// One bus of a real app.
pub(crate) struct ResolvedBus {
    pub(crate) app: AppRef,
    pub(crate) index: usize,
    pub(crate) caller: Option<Caller>,
}

impl ResolvedBus {
    #[inline]
    pub(crate) fn new(app: AppRef, index: usize) -> Self {
        Self { app, index, caller: None }
    }

    #[inline]
    pub(crate) fn called_at(self, caller: Caller) -> Self {
        Self { caller: Some(caller), ..self }
    }

    #[inline]
    pub(crate) fn bus(&self) -> &Bus {
        &self.app.buses[self.index]
    }

    fn sibling(self, name: &str) -> Result<Self, BusError> {
        let kind = self.bus().kind;
        let index = self.app.bus_named(name, kind).ok_or_else(|| {
            let known = self.app.buses.iter().filter(|bus| bus.kind == kind).map(|bus| &*bus.name);
            let hint = suggest(name, known);
            BusError::new(
                ErrorKind::Routing,
                format!("the app has no {kind} bus `{}`; {hint}", printable(name)),
            )
        })?;
        Ok(Self { index, ..self })
    }
}
