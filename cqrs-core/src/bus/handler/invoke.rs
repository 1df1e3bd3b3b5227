//! Starts a handler, with whatever has to happen around it.

use std::panic::resume_unwind;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use tracing::Span;

use super::constructors;
use crate::bus::domain_events::SourceGuard;
use crate::bus::unit_of_work::Frame;
use crate::bus::wiring::{
    AppRef, Handler, HandlerResult, Injector, Input, Instances, Place, emplace, emplace_mismatch,
    mismatch,
};
use crate::message::{BusError, ErrorKind, Event, Payload};
use crate::telemetry::{Step, spans};

impl Handler {
    /// Builds the handler's future in `place`. The caller polls it in the handler's frame.
    #[inline(always)]
    pub(crate) fn start<'a>(
        self: &Arc<Self>,
        input: Input<'a, '_>,
        app: &AppRef,
        place: Place<'_, 'a>,
    ) {
        let has_services = self.constructed.is_empty() || self.has_services(app);
        if has_services && !self.is_wrapped && !spans::are_on() {
            self.body.start(input, app, &None, place);
        } else {
            self.start_wrapped(input, app, place);
        }
    }

    /// Runs the handler to its end in `frame`, and leaves the frame's scope open.
    pub(crate) async fn invoke(
        self: &Arc<Self>,
        payload: &mut Payload,
        frame: &mut Frame,
    ) -> HandlerResult {
        let mut place = pin!(None);
        self.start(Input::Payload(payload), &frame.app, place.as_mut());
        std::future::poll_fn(move |context| frame.enter(|| resume(place.as_mut(), context))).await
    }

    /// Whether no constructor has to run before the handler.
    #[inline(never)]
    pub(crate) fn has_services(&self, app: &AppRef) -> bool {
        self.constructed.iter().all(|index| app.services.is_built(*index))
    }

    #[inline(never)]
    fn start_wrapped<'a>(
        self: &Arc<Self>,
        input: Input<'a, '_>,
        app: &AppRef,
        place: Place<'_, 'a>,
    ) {
        let message = match input {
            Input::Event(event) => Some(Message::Borrowed(event)),
            other => other.into_payload().map(Message::Owned),
        };
        match message {
            Some(message) => {
                emplace(place, Box::pin(Arc::clone(self).run_wrapped(message, app.clone())))
            }
            None => emplace_mismatch(place),
        }
    }

    /// Builds the handler's services, and runs it under its span and the app's event sources.
    async fn run_wrapped(self: Arc<Self>, mut message: Message<'_>, app: AppRef) -> HandlerResult {
        let mut instances = None;
        if !self.has_services(&app) {
            instances = Some(app.services.instances());
            constructors::build_all(&self.constructed, &app, &instances).await?;
            // A per-message service may be a lock, which has to last until the commit.
            in_own_frame(|frame| frame.scope().hold(Box::new(instances.clone())))?;
        }
        let (sources, mut step) = in_own_frame(|frame| {
            let sources = SourceGuard::begin(frame, Injector::new(&app, &instances));
            let profiled = app.profiler.as_ref().map(|profiler| (profiler, &**frame.causation()));
            (sources, Step::handler(profiled, &self.name, &self.span_name))
        });
        let result = if self.options.blocking {
            let payload = message.input().into_payload().ok_or_else(mismatch)?;
            Box::pin(Arc::clone(&self).run_blocking(payload, instances, step.span())).await
        } else {
            let mut place = pin!(None);
            self.body.start(message.input(), &app, &instances, place.as_mut());
            std::future::poll_fn(|context| step.in_span(|| resume(place.as_mut(), context))).await
        };
        step.end(|| result.as_ref().map(|_| &[][..]));
        if let Some(sources) = sources.filter(|_| result.is_ok()) {
            sources.succeed();
        }
        result
    }

    /// The scope goes along to the blocking thread, since the handler runs on if this is cancelled.
    async fn run_blocking(
        self: Arc<Self>,
        mut payload: Payload,
        instances: Instances,
        span: Span,
    ) -> HandlerResult {
        let frame = in_own_frame(Frame::move_out);
        let task = tokio::task::spawn_blocking(move || {
            let _inside = span.enter();
            let mut place = pin!(None);
            self.body.start(Input::Payload(&mut payload), &frame.app, &instances, place.as_mut());
            // A blocking handler is a plain function, so its future is ready at once.
            let result =
                place.as_pin_mut().and_then(|future| frame.enter(|| future.now_or_never()));
            (result, frame.take_scope())
        });
        match task.await {
            Ok((Some(result), scope)) => {
                in_own_frame(|frame| frame.give_back_scope(scope));
                result
            }
            Err(error) if error.is_panic() => resume_unwind(error.into_panic()),
            _ => {
                let text = "the runtime shut down before a blocking handler ran";
                Err(BusError::new(ErrorKind::Misuse, text).into())
            }
        }
    }
}

/// Polls the future that a handler has built in `place`.
#[inline(always)]
pub(crate) fn resume(place: Place<'_, '_>, context: &mut Context<'_>) -> Poll<HandlerResult> {
    place.as_pin_mut().expect("a dispatch was polled after its end").poll(context)
}

pub(super) fn in_own_frame<T>(read: impl FnOnce(&Frame) -> T) -> T {
    Frame::with_current(read).expect("a handler is polled in its frame")
}

/// A message that a wrapped handler keeps until its services are built.
enum Message<'a> {
    Borrowed(&'a dyn Event),
    Owned(Payload),
}

impl Message<'_> {
    fn input(&mut self) -> Input<'_, '_> {
        match self {
            Self::Borrowed(event) => Input::Event(*event),
            Self::Owned(payload) => Input::Payload(payload),
        }
    }
}
