//! A wired handler, and the type-erased interface through which every handler is called.

use std::any::Any;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use super::{AppRef, Injector, Instances};
use crate::future::{InlineFuture, Place, PooledFuture, PooledSpace, fill};
use crate::message::{BusError, DispatchError, ErrorKind, MessageType, Outcome, Payload};
use crate::registry::Target;
use crate::registry::spec::HandlerOptions;
use crate::transport::RetryOverrides;

/// The future of a command's or a query's handler, for a caller that knows its types. It has room
/// for 256 bytes, and for the message once in each of the three calls that move it.
pub(crate) type TypedFuture<M, T, E> =
    InlineFuture<'static, Result<T, DispatchError<E>>, ([M; 3], [u64; 32])>;

/// Builds a [`TypedFuture`] in the empty slot of its caller, so that it needs no allocation.
pub(crate) type TypedStart<M, T, E> = fn(M, &AppRef, Pin<&mut Option<TypedFuture<M, T, E>>>);

/// The error for a message that is not of its handler's type.
#[cold]
pub(crate) fn mismatch() -> BusError {
    let text = "a middleware passed on the envelope of another message; give `next` its own";
    BusError::new(ErrorKind::Misuse, text)
}

/// Where a handler's future is built for a caller that does not know its types.
pub(crate) type ErasedPlace<'a> = Place<'a, 'static, Outcome, PooledSpace>;

/// Builds a handler's future. None of the user's code runs before that is polled.
#[derive(Clone)]
enum Start {
    Function(fn(&mut Payload, &AppRef, &Instances, ErasedPlace<'_>)),
    Closure(Arc<StartClosure>),
}

type StartClosure = dyn Fn(Payload, Injector, ErasedPlace<'_>) + Send + Sync;

/// Makes the payload for one try of `retry_on_conflict`, from the message that all tries share.
type Lend = fn(&Arc<dyn Any + Send + Sync>) -> Payload;

/// The code of a handler.
#[derive(Clone)]
#[doc(hidden)]
pub struct Body {
    start: Start,
    /// The [`TypedStart`] of an attribute's command or query handler.
    pub(crate) typed: Option<&'static (dyn Any + Send + Sync)>,
    pub(crate) lend: Option<Lend>,
}

impl Body {
    /// Not generic, so that a handler's attribute adds no more code than its `start`.
    pub(crate) fn function(start: fn(&mut Payload, &AppRef, &Instances, ErasedPlace<'_>)) -> Self {
        Self { start: Start::Function(start), typed: None, lend: None }
    }

    pub(crate) fn new<F: Future<Output = Outcome> + Send + 'static>(
        call: impl Fn(Payload, Injector) -> F + Send + Sync + 'static,
    ) -> Self {
        let start = Start::Closure(Arc::new(move |payload, injector, place| {
            fill(place, || call(payload, injector));
        }));
        Self { start, typed: None, lend: None }
    }

    #[inline(always)]
    pub(crate) fn start(
        &self,
        payload: &mut Payload,
        app: &AppRef,
        instances: &Instances,
    ) -> PooledFuture {
        PooledFuture::built_by(
            #[inline(always)]
            |place| match &self.start {
                Start::Function(start) => start(payload, app, instances, place),
                Start::Closure(start) => {
                    start(payload.take(), Injector::new(app, instances), place)
                }
            },
        )
    }
}

/// A command handler, a query handler, a subscriber, or the function of a projection or a schedule.
pub(crate) struct Handler {
    pub(crate) name: Arc<str>,
    /// The name in a message's history and in the inbox. No deploy gives it to another subscriber.
    pub(crate) stored_name: Arc<str>,
    pub(crate) span_name: Box<str>,
    pub(crate) target: Target,
    pub(crate) options: HandlerOptions,
    pub(crate) body: Body,
    /// The indexes of the lazy and per-message services that the handler takes.
    pub(crate) constructed: Vec<usize>,
    /// Whether each run needs work around it: a blocking thread, a timeout, event sources or the
    /// profiler.
    pub(crate) is_wrapped: bool,
    pub(crate) timeout: Option<Duration>,
    pub(crate) retry: RetryOverrides,
    /// Limits how many of the handler's deliveries, or batches, this app's workers run at once.
    pub(crate) concurrency_limit: Option<Arc<Semaphore>>,
    /// For a batch handler, the size of a batch and the longest wait for it.
    pub(crate) batch: Option<(usize, Duration)>,
}

impl Handler {
    pub(crate) fn takes(&self, ty: &MessageType) -> bool {
        self.target.takes(ty)
    }

    /// Whether this subscriber runs for an event from `transport`. `pinned` marks a copy that was
    /// sent only for the subscribers that name that transport.
    pub(crate) fn hears_from(&self, transport: &str, pinned: bool) -> bool {
        match (&self.options.transport, &self.options.from_transport) {
            (Some(own), _) => own == transport,
            (None, from) => !pinned && from.as_ref().is_none_or(|from| from == transport),
        }
    }
}
