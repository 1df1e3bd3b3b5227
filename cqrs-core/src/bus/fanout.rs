//! The short way to an event's subscribers: one allocation, and no envelope.
//!
//! It is taken by an event without stamps, middleware or a route, published outside any handler. As
//! soon as a subscriber fails or uses its unit of work, the rest goes the usual way.

use std::any::Any;
use std::convert::Infallible;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use smallbox::{SmallBox, smallbox};

use super::current::{self, Current};
use super::dispatch::after_commit::Direct;
use super::dispatch::detached::Detached;
use super::dispatch::{commit, publish, subscribers};
use super::fast::Converted;
use super::handler::adapter::{Handler, Hear};
use super::unit_of_work::frame::Frame;
use super::unit_of_work::scope::{Raised, Waiting};
use super::wiring::app_inner::Entry;
use super::{AfterCommit, Injector, Outcome, ResolvedBus};
use crate::message::{
    CausationChain, DispatchError, Envelope, Event, Failure, MessageType, Payload, Phase, Stamps,
};
use crate::telemetry::spans;

/// The failure is boxed, so that a success comes back in a register.
type Heard = Result<(), Box<Failure>>;

type Running<'a> = SmallBox<dyn Future<Output = Heard> + Send + 'a, [u128; 16]>;

type Place<'p, 'a> = Pin<&'p mut Option<Running<'a>>>;

/// Builds a subscriber's future in its final place, unless it is there.
pub(super) type Start = for<'a> fn(&'a dyn Event, &'a Injector, Place<'_, 'a>);

type Caught = Result<Result<(), Failure>, Box<dyn Any + Send>>;

/// What the usual way has left of an event, if it was taken.
type Ended = Option<Box<(Direct, Arc<CausationChain>)>>;

pub(super) fn start<'a, H: Hear>(
    event: &'a dyn Event,
    injector: &'a Injector,
    mut place: Place<'_, 'a>,
) {
    if place.is_none() {
        let convert = |heard: Result<(), Failure>| heard.map_err(Box::new);
        place.set(Some(smallbox!(Converted { call: H::call(event, injector), convert })));
    }
}

/// Whether this subscriber needs nothing that the short way leaves out.
pub(super) fn suits(subscriber: &Handler) -> bool {
    let options = &subscriber.options;
    subscriber.body.hear.is_some()
        && options.phase == Phase::AfterCommit
        && options.transport.is_none()
        && options.from_transport.is_none()
        && options.retry_on_conflict == 0
        && !options.blocking
}

/// It is no `async fn`, whose states would each be copied on the way to the caller.
#[inline(always)]
pub(super) fn publish<E: Event>(
    bus: ResolvedBus,
    event: E,
) -> impl Future<Output = Result<(), DispatchError<Infallible>>> {
    let mut fresh = Some((bus, event));
    let mut short = None;
    let mut usual = None;
    poll_fn(move |context| {
        match fresh.take() {
            Some((bus, event)) if !current::exists() && is_direct(&bus, E::__derived()) => {
                short = Some(Detached::new(call_each(bus, event)));
            }
            Some((bus, event)) => usual = Some(send(bus, Arc::new(event))),
            None => {}
        }
        let outcome = match (&mut short, &mut usual) {
            (Some(short), _) => match ready!(short.poll_unpin(context)) {
                None => return Poll::Ready(Ok(())),
                Some(ended) => publish::sum_up(ended.0, &ended.1),
            },
            (None, usual) => ready!(usual.as_mut().expect("it is one of them").poll_unpin(context)),
        };
        Poll::Ready(outcome.map(drop).map_err(Failure::typed))
    })
}

#[inline(never)]
fn send(bus: ResolvedBus, event: Arc<dyn Event>) -> BoxFuture<'static, Outcome> {
    Box::pin(async { publish::send(bus, event, Stamps::new()).await.map(|(reply, _)| reply) })
}

#[inline]
fn is_direct(bus: &ResolvedBus, ty: &MessageType) -> bool {
    let is_ready = |entry: &Entry| {
        entry.is_direct && entry.constructed.iter().all(|at| bus.app.services.is_built(*at))
    };
    bus.app.recorder.is_none()
        && !spans::are_on()
        && bus.bus().entries.get(&ty.key.id).is_some_and(is_ready)
}

struct Detour {
    /// The subscriber at which the short way has ended, and those after it.
    rest: Vec<Arc<Handler>>,
    outcome: Caught,
    frame: Option<Frame>,
}

/// Rolls back what a subscriber has begun, if the runtime drops it.
struct Own(Option<Current>);

impl Own {
    #[inline]
    fn frame(&mut self) -> Option<Frame> {
        let Current { ty, scope, .. } = self.0.as_mut()?;
        Some(Frame::new(scope.take()?, ty))
    }
}

impl Drop for Own {
    #[inline]
    fn drop(&mut self) {
        self.frame();
    }
}

async fn call_each<E: Event>(bus: ResolvedBus, event: E) -> Ended {
    let injector = Injector { app: bus.app, instances: None };
    let left = {
        let (app, ty) = (&injector.app, E::__derived());
        let mut own = Own(Some(Current { app: app.clone(), ty, scope: None }));
        let mut rest: &[Arc<Handler>] = &app.buses[bus.index].entries[&ty.key.id].handlers;
        let mut running = pin!(None::<Running<'_>>);
        poll_fn(|context| {
            let all = || advance(&mut rest, (&event, &injector), running.as_mut(), context);
            let outcome = match catch_unwind(AssertUnwindSafe(|| current::enter(&mut own.0, all))) {
                Ok(Poll::Pending) => return Poll::Pending,
                Ok(Poll::Ready(_)) if rest.is_empty() => return Poll::Ready(None),
                Ok(Poll::Ready(heard)) => Ok(heard.map_err(|failure| *failure)),
                Err(panic) => Err(panic),
            };
            Poll::Ready(Some(Box::new(Detour { rest: rest.to_vec(), outcome, frame: own.frame() })))
        })
        .await?
    };
    let bus = ResolvedBus::new(injector.app, bus.index);
    Some(Box::pin(go_the_usual_way(bus, Arc::new(event), left)).await)
}

/// Takes off `rest` those that succeed without their unit of work. Ends with the first other one's outcome.
#[inline]
fn advance<'a>(
    rest: &mut &[Arc<Handler>],
    (event, injector): (&'a dyn Event, &'a Injector),
    mut running: Place<'_, 'a>,
    context: &mut Context<'_>,
) -> Poll<Heard> {
    while let [subscriber, others @ ..] = *rest {
        subscriber.body.hear.expect("`suits` has seen to that")(event, injector, running.as_mut());
        ready!(running.as_mut().as_pin_mut().expect("it has been started").poll(context))?;
        if current::has_scope() {
            break;
        }
        running.set(None);
        *rest = others;
    }
    Poll::Ready(Ok(()))
}

/// Ends that subscriber's unit of work, and runs the other subscribers and all that follows from them.
async fn go_the_usual_way(
    bus: ResolvedBus,
    event: Arc<dyn Event>,
    left: Box<Detour>,
) -> Box<(Direct, Arc<CausationChain>)> {
    let (Detour { mut rest, mut outcome, frame }, ty) = (*left, event.__type());
    let causation = match &frame {
        Some(frame) => Arc::clone(&frame.scope.causation),
        None => Arc::new(CausationChain::new(ty.key, None)),
    };
    let envelope = Envelope {
        ty,
        payload: Payload::Shared(event),
        stamps: Stamps::new(),
        causation: Arc::clone(&causation),
        bus: Arc::clone(&bus.bus().name),
        bus_index: bus.index,
        phase: None,
    };
    let (after, remaining) = (AfterCommit::new(bus.app.clone()), Some(rest.split_off(1)));
    after.add([Waiting::Event(Raised { envelope, flushed: false, seen: false, remaining })]);
    if let Some(frame) = frame.filter(|_| matches!(outcome, Ok(Ok(())))) {
        outcome = AssertUnwindSafe(commit::commit(&frame, &after)).catch_unwind().await;
    }

    let own = Arc::clone(&causation);
    let mut direct = after.run_for(move |link| std::ptr::eq(link, &*own)).await;
    match outcome {
        Ok(Ok(())) => {}
        Ok(Err(failure)) => {
            let failed = vec![subscribers::blame(&rest[0], failure)];
            direct.outcomes.insert(0, Err(DispatchError::Subscribers(failed)));
        }
        Err(panic) => direct.panic = Some(panic),
    }
    Box::new((direct, causation))
}
