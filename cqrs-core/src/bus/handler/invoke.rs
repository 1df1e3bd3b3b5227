//! Starts a handler, with whatever has to happen around it.

use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::Arc;

use futures_util::future::Either;
use futures_util::{FutureExt, TryFutureExt};
use tracing::Span;

use super::constructors;
use crate::bus::domain_events::SourceGuard;
use crate::bus::unit_of_work::Frame;
use crate::bus::wiring::{AppRef, Handler, Injector, Instances};
use crate::future::PooledFuture;
use crate::message::{BusError, ErrorKind, Outcome, Payload};
use crate::telemetry::{Step, spans};

impl Handler {
    /// Makes the handler's future. The caller polls it in the handler's frame, and ends its scope.
    #[inline(always)]
    pub(crate) fn start(self: &Arc<Self>, payload: &mut Payload, app: &AppRef) -> PooledFuture {
        let has_services = self.constructed.is_empty() || self.has_services(app);
        if has_services && !self.is_wrapped && !spans::are_on() {
            self.body.start(payload, app, &None)
        } else {
            self.start_wrapped(payload, app)
        }
    }

    /// Whether no constructor has to run before the handler.
    #[inline(never)]
    pub(crate) fn has_services(&self, app: &AppRef) -> bool {
        self.constructed.iter().all(|index| app.services.is_built(*index))
    }

    #[inline(never)]
    fn start_wrapped(self: &Arc<Self>, payload: &mut Payload, app: &AppRef) -> PooledFuture {
        PooledFuture::new(|| Arc::clone(self).run_wrapped(payload.take(), app.clone()))
    }

    /// Builds the handler's services, and runs it under its span and the app's event sources.
    async fn run_wrapped(self: Arc<Self>, mut payload: Payload, app: AppRef) -> Outcome {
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
            let running = Box::pin(Arc::clone(&self).run_blocking(payload, instances, step.span()));
            AssertUnwindSafe(self.in_time(running)).catch_unwind().await
        } else {
            let running = self.body.start(&mut payload, &app, &instances);
            step.instrument(&mut AssertUnwindSafe(self.in_time(running)).catch_unwind()).await
        };
        let result = result.unwrap_or_else(|panic| step.resume_panic(panic));
        step.end(&result);
        if let Some(sources) = sources.filter(|_| result.is_ok()) {
            sources.succeed();
        }
        result
    }

    /// Cancels `running` at the handler's `timeout`. The commit comes later, and is not limited.
    fn in_time<F: Future<Output = Outcome> + Send + Unpin>(
        &self,
        running: F,
    ) -> impl Future<Output = Outcome> + Unpin {
        let Some(limit) = self.timeout else { return Either::Left(running) };
        Either::Right(Box::pin(tokio::time::timeout(limit, running).unwrap_or_else(move |_| {
            let text = format!(
                "`{}` took longer than {limit:?}; make it faster, or raise its `timeout`",
                self.name
            );
            Err(BusError::new(ErrorKind::TimedOut, text).into())
        })))
    }

    /// The scope goes along to the blocking thread, since the handler runs on if this is cancelled.
    async fn run_blocking(
        self: Arc<Self>,
        mut payload: Payload,
        instances: Instances,
        span: Span,
    ) -> Outcome {
        let frame = in_own_frame(Frame::move_out);
        let task = tokio::task::spawn_blocking(move || {
            let _inside = span.enter();
            let handler = self.body.start(&mut payload, &frame.app, &instances);
            // A blocking handler is a plain function, so its future is ready at once.
            (frame.enter(|| handler.now_or_never()), frame.take_scope())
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

/// Reads the frame of the handler whose future calls this.
pub(crate) fn in_own_frame<T>(read: impl FnOnce(&Frame) -> T) -> T {
    Frame::with_current(read).expect("a handler is polled in its frame")
}
