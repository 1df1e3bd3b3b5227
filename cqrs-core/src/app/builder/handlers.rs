//! The builder's methods for handlers that no attribute can register: closures and generic code.

use std::any::type_name;
use std::sync::Arc;

use super::AppBuilder;
use super::Injectable;
use crate::app::registration::HandlerSpec;
use crate::bus::{Body, mismatch};
use crate::message::probe::{Answers, SubscriberReturn};
use crate::message::{
    BusError, Command, DispatchError, Event, HandlerError, MessageType, Payload, Phase, Query,
    erase,
};
use crate::registry::spec::HandlerOptions;
use crate::registry::{Site, Target};

/// The options of `#[event_subscriber]`, for [`AppBuilder::subscribe_with`].
#[derive(Debug, Default)]
#[must_use]
pub struct Subscription {
    name: Option<String>,
    options: HandlerOptions,
}

impl Subscription {
    /// The defaults: after the commit, with priority 0, on every event bus.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the subscriber's name, for the listing and for the record of which subscribers have
    /// handled a queued event.
    pub fn name(mut self, name: &str) -> Self {
        self.name = Some(name.to_owned());
        self
    }

    /// Sets the subscriber's priority. Higher priorities run first.
    pub fn priority(mut self, priority: i32) -> Self {
        self.options.priority = priority;
        self
    }

    /// Sets the phase of the unit of work in which the subscriber runs.
    pub fn phase(mut self, phase: Phase) -> Self {
        self.options.phase = phase;
        self
    }

    /// Runs the subscriber in a worker, through this transport.
    pub fn transport(mut self, name: &str) -> Self {
        self.options.transport = Some(name.to_owned().into());
        self
    }

    /// Runs the subscriber only for events that come from this transport.
    pub fn from_transport(mut self, name: &str) -> Self {
        self.options.from_transport = Some(name.to_owned().into());
        self
    }

    /// Puts the subscriber on this bus only.
    pub fn bus(mut self, name: &str) -> Self {
        self.options.bus = Some(name.to_owned().into());
        self
    }
}

impl AppBuilder {
    /// Adds a subscriber. It takes `Arc<E>`, and then any [`Inject`](crate::Inject) parameters.
    ///
    /// ```
    /// use std::sync::Arc;
    /// use cqrs_core::prelude::*;
    ///
    /// #[derive(Event)]
    /// struct Saved<T: Send + Sync + 'static>(T);
    ///
    /// App::builder().subscribe(|event: Arc<Saved<u32>>| async move { println!("{}", event.0) }).build()?;
    /// # Ok::<(), cqrs_core::BuildError>(())
    /// ```
    #[track_caller]
    pub fn subscribe<E: Event, P, R: SubscriberReturn + 'static>(
        self,
        subscriber: impl Injectable<(Arc<E>,), P, R>,
    ) -> Self {
        self.subscribe_with(Subscription::new(), subscriber)
    }

    /// Like [`subscribe`](Self::subscribe), with options.
    #[track_caller]
    pub fn subscribe_with<E: Event, P, R: SubscriberReturn + 'static>(
        self,
        options: Subscription,
        subscriber: impl Injectable<(Arc<E>,), P, R>,
    ) -> Self {
        let shared = |payload: Payload| {
            Ok((payload.into_shared().downcast::<E>().map_err(|_| mismatch())?,))
        };
        self.add_handler(E::__derived(), options, subscriber, shared, R::into_outcome)
    }

    /// Adds the handler of a command that has `#[derive(Command)]`. It takes the command, and then
    /// any [`Inject`](crate::Inject) parameters, and returns what the command declares.
    #[track_caller]
    pub fn handle_command<C: Command, P, R, const IS_RESULT: bool>(
        self,
        handler: impl Injectable<(C,), P, R>,
    ) -> Self
    where
        R: Answers<IS_RESULT, C::Output, C::Error> + 'static,
    {
        self.add_handler(C::__derived(), Subscription::new(), handler, take_message::<C>, R::answer)
    }

    /// Like [`handle_command`](Self::handle_command), for a query that has `#[derive(Query)]`.
    #[track_caller]
    pub fn handle_query<Q: Query, P, R, const IS_RESULT: bool>(
        self,
        handler: impl Injectable<(Q,), P, R>,
    ) -> Self
    where
        R: Answers<IS_RESULT, Q::Output, Q::Error> + 'static,
    {
        self.add_handler(Q::__derived(), Subscription::new(), handler, take_message::<Q>, R::answer)
    }

    /// Erases the types of `handler`, and adds it. `extract` turns a payload into the handler's
    /// first argument, and `answer` turns its return value into a result.
    #[track_caller]
    pub(super) fn add_handler<
        M: 'static,
        P,
        R,
        T: Send + 'static,
        E: HandlerError,
        F: Injectable<M, P, R>,
    >(
        mut self,
        ty: &'static MessageType,
        Subscription { name, options }: Subscription,
        handler: F,
        extract: fn(Payload) -> Result<M, BusError>,
        answer: impl Fn(R) -> Result<T, DispatchError<E>> + Copy + Send + Sync + 'static,
    ) -> Self {
        let handler = Arc::new(handler);
        let body = Body::new(move |payload, injector| {
            let handler = Arc::clone(&handler);
            async move {
                let running = handler.call(extract(payload)?, &injector)?;
                erase(answer(running.await))
            }
        });
        self.handlers.push(HandlerSpec {
            name: name.unwrap_or_else(|| type_name::<F>().replace("::{{closure}}", "")),
            doc: "",
            site: Site::caller(),
            target: Target::Message(ty),
            options,
            needs: F::needs(),
            mentions: &[],
            body,
        });
        self
    }
}

fn take_message<M: 'static>(mut payload: Payload) -> Result<(M,), BusError> {
    Ok((payload.downcast().ok_or_else(mismatch)?,))
}
