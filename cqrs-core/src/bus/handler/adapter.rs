//! A handler as the buses call it, and the traits through which generated code provides one.

use std::any::Any;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::Semaphore;
use tracing::Span;

use super::batch;
use super::constructors::prepare;
use crate::bus::dispatch::conflict_retry::Lend;
use crate::bus::domain_events::sources::Watch;
use crate::bus::unit_of_work::frame::Frame;
use crate::bus::{Batch, Injector, fanout, fast};
use crate::message::probe::{Answers, SubscriberReturn};
use crate::message::{
    AnyBox, AnyOutput, BusError, CausationChain, Command, DispatchError, ErrorKind, Event, Failure,
    HandlerError, MessageType, Payload, Query,
};
use crate::registry::Target;
use crate::registry::spec::HandlerOptions;
use crate::telemetry::Step;
use crate::telemetry::metrics::{self, SkipReason};
use crate::transport::RetryOverrides;

/// Calls the handler of a command or a query.
#[doc(hidden)]
pub trait Handle: 'static {
    type Message: 'static;
    type Returned;

    /// A handler without further parameters never asks for the injector.
    fn call(
        message: Self::Message,
        injector: impl FnOnce() -> Injector,
    ) -> impl Future<Output = Result<Self::Returned, BusError>> + Send + 'static;
}

/// Stands in for the message of a function that takes none.
#[doc(hidden)]
pub struct NoMessage;

/// Calls a subscriber.
#[doc(hidden)]
pub trait Hear: 'static {
    fn call(
        event: &dyn Event,
        injector: &Injector,
    ) -> impl Future<Output = Result<(), Failure>> + Send;
}

/// An event as its own type.
#[doc(hidden)]
pub fn exactly<E: 'static>(event: &dyn Event) -> Result<&E, BusError> {
    (event as &dyn Any).downcast_ref().ok_or_else(mismatch)
}

/// An event as a trait that it declares.
#[doc(hidden)]
pub fn view_as<T: ?Sized + 'static>(event: &dyn Event) -> Result<&T, BusError> {
    event.__type().cast(event).ok_or_else(mismatch)
}

/// What a handler takes, and its [`Body`].
type Wired = (Target, AnyBox);

type Called = BoxFuture<'static, Result<AnyOutput, Failure>>;

/// The code of a handler.
#[doc(hidden)]
pub struct Body {
    call: Box<dyn Fn(Payload, Injector) -> Called + Send + Sync>,
    /// Gives the [`fast::Start`] for its types.
    pub(crate) start: Option<fn() -> AnyBox>,
    pub(crate) hear: Option<fanout::Start>,
    pub(crate) lend: Option<Lend>,
}

impl Body {
    pub(crate) fn new(call: impl Fn(Payload, Injector) -> Called + Send + Sync + 'static) -> Self {
        Self { call: Box::new(call), start: None, hear: None, lend: None }
    }

    /// For a declared command. `M` and `R` repeat what `H` says, so that a compile error points
    /// at them in the user's code.
    pub fn command<M: Command, R, H: Handle<Message = M, Returned = R>, const IS_RESULT: bool>()
    -> Wired
    where
        R: Answers<IS_RESULT, M::Output, M::Error>,
    {
        Self::request::<H, M::Output, M::Error, IS_RESULT>(M::__derived())
    }

    /// For a command with `retry_on_conflict`, which all tries share.
    pub fn retried<
        M: Command,
        R,
        H: Handle<Message = Arc<M>, Returned = R>,
        const IS_RESULT: bool,
    >() -> Wired
    where
        R: Answers<IS_RESULT, M::Output, M::Error>,
    {
        let lend: Lend = |message| {
            Payload::Owned(
                Arc::clone(message)
                    .downcast::<M>()
                    .map_or_else(|other| Box::new(other) as AnyBox, |own| Box::new(own)),
            )
        };
        let body =
            Self { lend: Some(lend), ..Self::answering::<H, M::Output, M::Error, IS_RESULT>() };
        (Target::Message(M::__derived()), Box::new(body))
    }

    pub fn query<M: Query, R, H: Handle<Message = M, Returned = R>, const IS_RESULT: bool>() -> Wired
    where
        R: Answers<IS_RESULT, M::Output, M::Error>,
    {
        Self::request::<H, M::Output, M::Error, IS_RESULT>(M::__derived())
    }

    pub fn request<H, T: Send + 'static, E: HandlerError, const IS_RESULT: bool>(
        ty: &'static MessageType,
    ) -> Wired
    where
        H: Handle<Message: Send + Sync + 'static, Returned: Answers<IS_RESULT, T, E>>,
    {
        let body = Self::answering::<H, T, E, IS_RESULT>();
        let start = || -> AnyBox {
            Box::new(fast::start::<H, T, E, IS_RESULT> as fast::Start<H::Message, T, E>)
        };
        (Target::Message(ty), Box::new(Self { start: Some(start), ..body }))
    }

    fn answering<H, T: Send + 'static, E: HandlerError, const IS_RESULT: bool>() -> Self
    where
        H: Handle<Message: Send, Returned: Answers<IS_RESULT, T, E>>,
    {
        Self::new(|payload, injector| {
            Box::pin(async move {
                let running = H::call(take(payload)?, || injector);
                erase(running.await?.answer())
            })
        })
    }

    pub fn batch<
        M: Send + Sync + 'static,
        R: SubscriberReturn + 'static,
        H: Handle<Message = Batch<M>, Returned = R>,
    >(
        ty: &'static MessageType,
    ) -> Wired {
        (
            Target::Message(ty),
            Box::new(Self::new(|payload, injector| {
                Box::pin(batch::call::<M, H>(payload, injector))
            })),
        )
    }

    pub fn subscriber<H: Hear>(target: Target) -> Wired {
        let body = Self::new(|payload, injector| {
            Box::pin(async move {
                let Payload::Shared(event) = payload else { return Err(mismatch().into()) };
                erase(H::call(&*event, &injector).await)
            })
        });
        (target, Box::new(Self { hear: Some(fanout::start::<H>), ..body }))
    }
}

pub(crate) fn take<M: 'static>(payload: Payload) -> Result<M, BusError> {
    match payload {
        Payload::Owned(message) => {
            message.downcast().map(|message| *message).map_err(|_| mismatch())
        }
        Payload::Shared(_) => Err(mismatch()),
    }
}

pub(crate) fn erase<T: Send + 'static, E: HandlerError>(
    outcome: Result<T, DispatchError<E>>,
) -> Result<AnyOutput, Failure> {
    outcome.map(|output| Box::new(output) as AnyOutput).map_err(DispatchError::erase)
}

pub(crate) fn mismatch() -> BusError {
    BusError::new(
        ErrorKind::Misuse,
        "a middleware passed on the envelope of another message; give `next` its own",
    )
}

pub(crate) struct Handler {
    pub(crate) name: Arc<str>,
    /// What a message's history and the inbox call it. No other subscriber can come to have it.
    pub(crate) stored_name: Arc<str>,
    pub(crate) target: Target,
    pub(crate) options: HandlerOptions,
    pub(crate) body: Body,
    /// The positions of the services that may have to be built before it runs.
    pub(crate) constructed: Vec<usize>,
    pub(crate) retry: RetryOverrides,
    /// Limits how many of its deliveries, or batches, this app's workers run at once.
    pub(crate) cap: Option<Arc<Semaphore>>,
    /// The size and the longest wait.
    pub(crate) batch: Option<(usize, Duration)>,
}

impl Handler {
    pub(crate) fn takes(&self, ty: &MessageType) -> bool {
        match self.target {
            Target::Message(own) => own.key.id == ty.key.id,
            Target::Trait(key) => ty.is_heard_as(key.id),
        }
    }

    /// Whether this subscriber runs for an event from `transport`. `pinned` marks a copy that was
    /// sent only for the subscribers that name it.
    pub(crate) fn hears_from(&self, transport: &str, pinned: bool) -> bool {
        match (&self.options.transport, &self.options.from_transport) {
            (Some(own), _) => own == transport,
            (None, from) => !pinned && from.as_ref().is_none_or(|from| from == transport),
        }
    }

    /// Counts and logs a delivery that the inbox knows this handler to have committed before.
    pub(crate) fn note_repeat(&self, ty: &MessageType, message: &CausationChain) {
        let transport = message.transport().unwrap_or_default();
        metrics::count_skipped(ty.name(), transport, SkipReason::AlreadyHandled, 1);
        tracing::info!(target: crate::bus::LOG, name = ty.name(), id = %message.id(), transport, handler = &*self.name, "a handler has committed this message before, and is not run again");
    }

    /// Runs the handler, and hands its frame back if it succeeds.
    pub(crate) async fn invoke(
        self: &Arc<Self>,
        payload: Payload,
        mut frame: Frame,
    ) -> Result<(Frame, AnyOutput), Failure> {
        if !self.constructed.iter().all(|at| frame.scope.app.services.is_built(*at)) {
            frame.instances = Some(frame.scope.app.services.instances());
            prepare(&self.constructed, &frame).await?;
        }
        let watch = Watch::begin(&frame);
        let step =
            Step::handler(frame.scope.app.profiler.as_ref(), &frame.scope.causation, &self.name);
        let outcome = if self.options.blocking {
            Box::pin(Arc::clone(self).block(payload, frame, step.span())).await
        } else {
            let outcome =
                step.around(frame.enter((self.body.call)(payload, frame.injector()))).await;
            outcome.map(|output| (frame, output))
        };
        step.end(outcome.as_ref().map(|_| &[][..]));
        let (frame, output) = outcome?;
        if let Some(watch) = watch {
            watch.succeed(&frame);
        }
        Ok((frame, output))
    }

    async fn block(
        self: Arc<Self>,
        payload: Payload,
        frame: Frame,
        span: Span,
    ) -> Result<(Frame, AnyOutput), Failure> {
        let task = tokio::task::spawn_blocking(move || {
            let _inside = span.enter();
            // A blocking handler is a plain function, so its future is ready at once.
            let outcome = frame.enter((self.body.call)(payload, frame.injector())).now_or_never();
            outcome.map(|outcome| outcome.map(|output| (frame, output)))
        });
        match task.await {
            Ok(Some(outcome)) => outcome,
            Err(error) if error.is_panic() => resume_unwind(error.into_panic()),
            _ => Err(BusError::new(
                ErrorKind::Misuse,
                "the runtime shut down before a blocking handler ran",
            )
            .into()),
        }
    }
}
