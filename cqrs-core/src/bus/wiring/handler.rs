//! A wired handler, and the type-erased interface through which every handler is called.
//!
//! The interface needs no allocation: the handler takes its message out of the caller's
//! [`Input`], and builds its future in a [`Place`] that the caller provides.

use std::any::Any;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use smallbox::{SmallBox, smallbox};
use tokio::sync::Semaphore;

use super::{AppRef, Injector, Instances};
use crate::message::{
    AnyOutput, BusError, DispatchError, ErrorKind, Event, Failure, MessageKind, MessageType,
    Payload,
};
use crate::registry::Target;
use crate::registry::spec::HandlerOptions;
use crate::transport::RetryOverrides;

pub(crate) type HandlerResult = Result<AnyOutput, Failure>;

/// A handler's future. One of more than 400 bytes goes on the heap.
pub(crate) type HandlerFuture<'a> =
    SmallBox<dyn Future<Output = HandlerResult> + Send + 'a, [u64; 50]>;

/// The empty, pinned slot in which a handler builds its future.
pub(crate) type Place<'p, 'a> = Pin<&'p mut Option<HandlerFuture<'a>>>;

#[inline(always)]
pub(crate) fn emplace<'a>(
    mut place: Place<'_, 'a>,
    future: impl Future<Output = HandlerResult> + Send + 'a,
) {
    // The check is always true. It lets the compiler build the future in place, without a copy.
    if place.is_none() {
        place.set(Some(smallbox!(future)));
    }
}

/// The future of a command's or a query's handler, for a caller that knows its types. It has room
/// for 256 bytes, and for the message once in each of the three calls that move it.
pub(crate) type TypedFuture<M, T, E> =
    SmallBox<dyn Future<Output = Result<T, DispatchError<E>>> + Send, ([M; 3], [u64; 32])>;

/// Like [`Body::start`], without erasing the types of the message and the result.
pub(crate) type TypedStart<M, T, E> = fn(M, &AppRef, Pin<&mut Option<TypedFuture<M, T, E>>>);

/// Makes the handler fail with [`mismatch`], in place of running it.
#[cold]
pub(crate) fn emplace_mismatch(place: Place<'_, '_>) {
    emplace(place, std::future::ready(Err(mismatch().into())));
}

/// An `Option<M>` from which a handler takes its message.
pub(crate) trait MessageSlot: Any + Send {
    fn take_boxed(&mut self) -> Option<Payload>;
}

impl<M: Send + Sync + 'static> MessageSlot for Option<M> {
    fn take_boxed(&mut self) -> Option<Payload> {
        Some(Payload::Owned(Box::new(self.take()?)))
    }
}

/// Where a handler finds its message. The handler's future may borrow an event for `'a`.
pub(crate) enum Input<'a, 's> {
    /// A command or a query that is still with its caller.
    Slot(&'s mut dyn MessageSlot),
    /// An event that is still with its publisher.
    Event(&'a dyn Event),
    /// A message in an envelope.
    Payload(&'a mut Payload),
}

impl<'a> Input<'a, '_> {
    pub(crate) fn reborrow(&mut self) -> Input<'_, '_> {
        match self {
            Self::Slot(slot) => Input::Slot(*slot),
            Self::Event(event) => Input::Event(*event),
            Self::Payload(payload) => Input::Payload(payload),
        }
    }

    /// The command or the query, if it is an `M`.
    #[inline(always)]
    pub(crate) fn take<M: 'static>(self) -> Option<M> {
        match self {
            Self::Slot(slot) => (slot as &mut dyn Any).downcast_mut::<Option<M>>()?.take(),
            Self::Payload(payload) => payload.take_as(),
            Self::Event(_) => None,
        }
    }

    #[inline]
    pub(crate) fn into_event(self) -> Option<&'a dyn Event> {
        match self {
            Self::Event(event) => Some(event),
            Self::Payload(Payload::Shared(event)) => Some(&**event),
            _ => None,
        }
    }

    pub(crate) fn into_payload(self) -> Option<Payload> {
        match self {
            Self::Slot(slot) => slot.take_boxed(),
            Self::Payload(payload) => Some(payload.take()),
            Self::Event(_) => None,
        }
    }
}

/// The error for a message that is not of its handler's type.
#[cold]
pub(crate) fn mismatch() -> BusError {
    let text = "a middleware passed on the envelope of another message; give `next` its own";
    BusError::new(ErrorKind::Misuse, text)
}

type Function = for<'a> fn(Input<'a, '_>, &AppRef, &Instances, Place<'_, 'a>);
type Closure = dyn Fn(Payload, Injector) -> BoxFuture<'static, HandlerResult> + Send + Sync;

/// Makes the payload for one try of `retry_on_conflict`, from the message that all tries share.
type Lend = fn(&Arc<dyn Any + Send + Sync>) -> Payload;

/// The code of a handler.
#[derive(Clone)]
#[doc(hidden)]
pub struct Body {
    code: Code,
    /// The [`TypedStart`] of an attribute's command or query handler.
    pub(crate) typed: Option<&'static (dyn Any + Send + Sync)>,
    pub(crate) lend: Option<Lend>,
}

#[derive(Clone)]
enum Code {
    Function(Function),
    Closure(Arc<Closure>),
}

impl Body {
    pub(crate) fn function(function: Function) -> Self {
        Self { code: Code::Function(function), typed: None, lend: None }
    }

    /// A body that owns its message, and boxes its future.
    pub(crate) fn new(
        call: impl Fn(Payload, Injector) -> BoxFuture<'static, HandlerResult> + Send + Sync + 'static,
    ) -> Self {
        Self { code: Code::Closure(Arc::new(call)), typed: None, lend: None }
    }

    /// Builds the handler's future in `place`. The handler runs when that future is polled.
    #[inline]
    pub(crate) fn start<'a>(
        &self,
        input: Input<'a, '_>,
        app: &AppRef,
        instances: &Instances,
        place: Place<'_, 'a>,
    ) {
        match &self.code {
            Code::Function(function) => function(input, app, instances, place),
            Code::Closure(call) => start_closure(&**call, input, app, instances, place),
        }
    }
}

#[inline(never)]
fn start_closure(
    call: &Closure,
    input: Input<'_, '_>,
    app: &AppRef,
    instances: &Instances,
    place: Place<'_, '_>,
) {
    match input.into_payload() {
        Some(payload) => emplace(place, call(payload, Injector::new(app, instances))),
        None => emplace_mismatch(place),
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
    /// Whether each run needs work around it: a blocking thread, event sources or the profiler.
    pub(crate) is_wrapped: bool,
    pub(crate) retry: RetryOverrides,
    /// Limits how many of the handler's deliveries, or batches, this app's workers run at once.
    pub(crate) concurrency_limit: Option<Arc<Semaphore>>,
    /// For a batch handler, the size of a batch and the longest wait for it.
    pub(crate) batch: Option<(usize, Duration)>,
}

impl Handler {
    pub(crate) fn takes(&self, ty: &MessageType) -> bool {
        match self.target {
            Target::Message(own) => own.key.id == ty.key.id,
            Target::Trait(key) => ty.is_delivered_as(key.id),
        }
    }

    /// Whether this subscriber runs for an event from `transport`. `pinned` marks a copy that was
    /// sent only for the subscribers that name that transport.
    pub(crate) fn hears_from(&self, transport: &str, pinned: bool) -> bool {
        match (&self.options.transport, &self.options.from_transport) {
            (Some(own), _) => own == transport,
            (None, from) => !pinned && from.as_ref().is_none_or(|from| from == transport),
        }
    }

    /// Whether the handler needs a message that it can own or share, as an envelope has it.
    pub(super) fn needs_envelope(&self) -> bool {
        let owns_event = self.target.kind() == MessageKind::Event
            && (self.options.blocking || matches!(self.body.code, Code::Closure(_)));
        owns_event || self.options.retry_on_conflict > 0
    }
}
