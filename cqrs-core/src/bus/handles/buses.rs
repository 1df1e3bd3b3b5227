//! The handles through which programs send messages.

use std::convert::Infallible;
use std::fmt;
use std::panic::Location;
use std::sync::Arc;

use super::{Dispatching, Receipt};
use crate::bus::dispatch::{When, publish, request};
use crate::bus::wiring::{BusRef, Inject, Injector};
use crate::message::{BoxError, Command, Event, IntoStamps, MessageKind, Payload, Query, Stamps};

/// Sends each command to its one handler, or to its transports.
///
/// ```
/// use cqrs_core::prelude::*;
///
/// struct Double(u32);
///
/// #[command_handler]
/// fn double(Double(number): Double) -> u32 {
///     2 * number
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// assert_eq!(command_bus().dispatch(Double(1)).await?, 2);
/// assert_eq!(command_bus().dispatch_all([Double(2), Double(3)]).await?, [4, 6]);
/// assert_eq!(command_bus().dispatch_tracked(Double(4), ()).await?.into_output(), 8);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct CommandBus(pub(crate) BusRef);

impl CommandBus {
    /// Handles the command and returns its handler's result, or queues it if it is routed.
    ///
    /// Outside a handler, `Ok` means that the unit of work has committed, and that every transport
    /// has durably taken its messages. Inside one, the command joins that handler's unit.
    ///
    /// A routed command with `#[as_message(result)]` is [started](Self::start) as a job, and this waits for
    /// its result: for 30 s, or for its [`Expires`](crate::jobs::Expires). That is an error inside a handler.
    ///
    /// # Errors
    /// The handler's own error, a refusal by validation or middleware, the failure of a subscriber
    /// before the commit, or a failure of the bus. [`DispatchError`](crate::DispatchError) tells which.
    #[inline(always)]
    #[track_caller]
    pub fn dispatch<C: Command>(&self, command: C) -> Dispatching<C::Output, C::Error, C> {
        Dispatching::request(&self.0, C::__derived(), command, Stamps::new())
    }

    /// Like [`dispatch`](Self::dispatch), with one stamp or a tuple of them.
    #[inline]
    #[track_caller]
    pub fn dispatch_with<C: Command>(
        &self,
        command: C,
        stamps: impl IntoStamps,
    ) -> Dispatching<C::Output, C::Error, C> {
        Dispatching::request(&self.0, C::__derived(), command, stamps.into_stamps())
    }

    /// Like [`dispatch`](Self::dispatch), and tells the command's id and transports. `()` is no stamps.
    #[track_caller]
    pub fn dispatch_tracked<C: Command>(
        &self,
        command: C,
        stamps: impl IntoStamps,
    ) -> Dispatching<Receipt<C::Output>, C::Error, C> {
        let (bus, message) = (self.0.for_dispatch(), self.0.command(command, stamps));
        Dispatching::new(async move {
            Receipt::new(request::send(bus.resolve()?, message, When::Now).await?)
        })
    }

    /// Dispatches the commands in order, in one unit of work, with one write for each transport.
    ///
    /// The first failure ends it, and then nothing is queued or published.
    #[track_caller]
    pub fn dispatch_all<C: Command>(
        &self,
        commands: impl IntoIterator<Item = C>,
    ) -> Dispatching<Vec<C::Output>, C::Error> {
        self.dispatch_all_with(commands, ())
    }

    /// Like [`dispatch_all`](Self::dispatch_all). Each command gets the stamps.
    #[track_caller]
    pub fn dispatch_all_with<C: Command>(
        &self,
        commands: impl IntoIterator<Item = C>,
        stamps: impl IntoStamps,
    ) -> Dispatching<Vec<C::Output>, C::Error> {
        let commands = commands.into_iter().map(Payload::request).collect();
        let stamps = self.0.stamps(stamps);
        let (bus, caller) = (self.0.for_dispatch(), Some(Location::caller()));
        Dispatching::new(async move {
            let mut replies = Vec::new();
            request::send_all(
                &bus.resolve()?,
                C::__derived(),
                commands,
                stamps,
                caller,
                &mut replies,
            )
            .await?;
            replies.into_iter().map(|reply| Ok(reply.into_output()?)).collect()
        })
    }

    /// Runs the command once the current unit of work has committed, in a unit of its own.
    ///
    /// Its result is dropped, and its failure is published as [`SubscriberFailed`](crate::SubscriberFailed).
    /// A routed command is queued with the commit. Outside a handler this is a plain dispatch.
    #[track_caller]
    pub fn dispatch_after_current<C: Command>(&self, command: C) -> Dispatching<(), C::Error, C> {
        let (bus, message) = (self.0.for_dispatch(), self.0.command(command, ()));
        Dispatching::new(async move {
            request::send(bus.resolve()?, message, When::AfterCurrent).await.map(drop)
        })
    }
}

/// Sends each query to its one handler.
///
/// ```
/// use cqrs_core::prelude::*;
///
/// struct Length(&'static str);
///
/// #[query_handler]
/// fn length(Length(text): Length) -> usize {
///     text.len()
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// assert_eq!(query_bus().ask(Length("tea")).await?, 3);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct QueryBus(pub(crate) BusRef);

impl QueryBus {
    /// Returns the handler's answer.
    ///
    /// # Errors
    /// The handler's own error, a refusal by validation or middleware, or a failure of the bus.
    #[inline(always)]
    #[track_caller]
    pub fn ask<Q: Query>(&self, query: Q) -> Dispatching<Q::Output, Q::Error, Q> {
        Dispatching::request(&self.0, Q::__derived(), query, Stamps::new())
    }

    /// Like [`ask`](Self::ask), with one stamp or a tuple of them.
    #[inline]
    #[track_caller]
    pub fn ask_with<Q: Query>(
        &self,
        query: Q,
        stamps: impl IntoStamps,
    ) -> Dispatching<Q::Output, Q::Error, Q> {
        Dispatching::request(&self.0, Q::__derived(), query, stamps.into_stamps())
    }
}

/// Sends each event to all its subscribers.
///
/// ```
/// use cqrs_core::prelude::*;
///
/// #[derive(Event)]
/// struct DoorOpened;
///
/// #[event_subscriber]
/// fn sound_alarm(_: &DoorOpened) -> Result<(), &'static str> {
///     Err("the bell is broken")
/// }
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// assert!(matches!(event_bus().publish(DoorOpened).await, Err(DispatchError::Subscribers(_))));
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct EventBus(pub(crate) BusRef);

impl EventBus {
    /// Inside a handler, adds the event to the unit of work, as [`Events::raise`](crate::Events::raise) does.
    ///
    /// Outside one, queues the event if it is routed, and runs all subscribers that belong in this process.
    ///
    /// # Errors
    /// If the event is refused or cannot be queued. Outside a handler, also with all subscribers that failed.
    #[inline]
    #[track_caller]
    pub fn publish<E: Event>(&self, event: E) -> Dispatching<()> {
        self.publish_with(event, ())
    }

    /// Like [`publish`](Self::publish), with one stamp or a tuple of them.
    #[inline]
    #[track_caller]
    pub fn publish_with<E: Event>(&self, event: E, stamps: impl IntoStamps) -> Dispatching<()> {
        Dispatching::erased(publish::send_now(self.0.for_dispatch(), self.0.event(event, stamps)))
    }

    /// Like [`publish`](Self::publish), and tells the event's id and transports. `()` is no stamps.
    #[track_caller]
    pub fn publish_tracked<E: Event>(
        &self,
        event: E,
        stamps: impl IntoStamps,
    ) -> Dispatching<Receipt, Infallible> {
        let (bus, event) = (self.0.for_dispatch(), self.0.event(event, stamps));
        Dispatching::new(publish::send(bus, event, Receipt::new))
    }

    /// Publishes the events in order, in one unit of work, with one write for each transport.
    ///
    /// A failure before the commit drops them all. After it, the error lists the subscribers that failed.
    #[track_caller]
    pub fn publish_all<E: Event>(&self, events: impl IntoIterator<Item = E>) -> Dispatching<()> {
        self.publish_all_with(events, ())
    }

    /// Like [`publish_all`](Self::publish_all). Each event gets the stamps.
    #[track_caller]
    pub fn publish_all_with<E: Event>(
        &self,
        events: impl IntoIterator<Item = E>,
        stamps: impl IntoStamps,
    ) -> Dispatching<()> {
        let stamps = self.0.stamps(stamps);
        let events = events.into_iter().map(|event| Arc::new(event) as Arc<dyn Event>).collect();
        let (bus, caller) = (self.0.for_dispatch(), Some(Location::caller()));
        Dispatching::new(
            async move { publish::send_all(&bus.resolve()?, events, stamps, caller).await },
        )
    }
}

macro_rules! handle {
    ($bus:ident, $kind:ident) => {
        impl $bus {
            /// The bus of this kind that [`AppBuilder::bus`](crate::AppBuilder::bus) added under `name`.
            ///
            /// If there is none, each use fails with an error that says so.
            #[must_use]
            pub fn named(&self, name: &str) -> Self {
                Self(self.0.named(name))
            }

            /// A bus that adds these stamps to all that it sends, such as a web request's tenant and user.
            ///
            /// A stamp that is given with a message, or to a later `with_stamps`, takes the place of
            /// those of its type.
            #[must_use]
            pub fn with_stamps(&self, stamps: impl IntoStamps) -> Self {
                Self(self.0.with_stamps(stamps.into_stamps()))
            }
        }

        impl Inject for $bus {
            fn inject(injector: &Injector) -> Result<Self, BoxError> {
                Ok(Self(injector.app.clone().default_bus(MessageKind::$kind)))
            }
        }

        impl fmt::Debug for $bus {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let name = self.0.try_resolve().map(|bus| bus.bus().name);
                f.debug_struct(stringify!($bus)).field("name", &name).finish_non_exhaustive()
            }
        }
    };
}

handle!(CommandBus, Command);
handle!(QueryBus, Query);
handle!(EventBus, Event);
