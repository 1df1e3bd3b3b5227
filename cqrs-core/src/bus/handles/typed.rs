//! Typed handles: parameters through which a handler can send one type of message, and no other.

use std::any::type_name;
use std::fmt;
use std::marker::PhantomData;

use super::{CommandBus, Dispatching, EventBus, QueryBus, Receipt};
use crate::bus::wiring::{BusRef, Inject, Injector, ResolvedBus};
use crate::message::{BoxError, Command, Event, IntoStamps, MessageType, Query};
use crate::registry::{Need, Needs};

macro_rules! typed_handle {
    ($(#[$doc:meta])* $name:ident, $kind:ident, $bus:ident) => {
        $(#[$doc])*
        ///
        /// As a parameter it shows the dependency to readers and to the debug listing, and
        /// `build()` checks it. It uses the first bus on which the message is handled.
        pub struct $name<M>(pub(crate) $bus, PhantomData<fn(M)>);

        impl<M: $kind> Inject for $name<M> {
            fn needs(needs: &mut Needs) {
                needs.all.push(Need::Sends(M::__derived()));
            }

            fn inject(injector: &Injector) -> Result<Self, BoxError> {
                Ok(Self($bus(bus_for(injector, M::__derived())), PhantomData))
            }
        }

        impl<M> $name<M> {
            #[doc = concat!("See [`", stringify!($bus), "::named`].")]
            #[must_use]
            pub fn named(&self, name: &str) -> Self {
                Self(self.0.named(name), PhantomData)
            }

            #[doc = concat!("See [`", stringify!($bus), "::with_stamps`].")]
            #[must_use]
            pub fn with_stamps(&self, stamps: impl IntoStamps) -> Self {
                Self(self.0.with_stamps(stamps), PhantomData)
            }
        }

        impl<M> Clone for $name<M> {
            fn clone(&self) -> Self {
                Self(self.0.clone(), PhantomData)
            }
        }

        impl<M> fmt::Debug for $name<M> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}<{}>", stringify!($name), type_name::<M>())
            }
        }
    };
}

typed_handle!(
    /// Dispatches the command `M`, and nothing else.
    Dispatch, Command, CommandBus
);
typed_handle!(
    /// Asks the query `M`, and nothing else.
    Ask, Query, QueryBus
);
typed_handle!(
    /// Publishes the event `M`, and nothing else.
    Publish, Event, EventBus
);

fn bus_for(Injector { app, .. }: &Injector, ty: &MessageType) -> BusRef {
    BusRef::Resolved(ResolvedBus { app: app.clone(), index: app.bus_for(ty) })
}

impl<C: Command> Dispatch<C> {
    /// See [`CommandBus::dispatch`].
    #[track_caller]
    pub fn dispatch(&self, command: C) -> Dispatching<C::Output, C::Error, C> {
        self.0.dispatch(command)
    }

    /// See [`CommandBus::dispatch_with`].
    #[track_caller]
    pub fn dispatch_with(
        &self,
        command: C,
        stamps: impl IntoStamps,
    ) -> Dispatching<C::Output, C::Error, C> {
        self.0.dispatch_with(command, stamps)
    }

    /// See [`CommandBus::dispatch_tracked`].
    #[track_caller]
    pub fn dispatch_tracked(
        &self,
        command: C,
        stamps: impl IntoStamps,
    ) -> Dispatching<Receipt<C::Output>, C::Error, C> {
        self.0.dispatch_tracked(command, stamps)
    }

    /// See [`CommandBus::dispatch_all`].
    #[track_caller]
    pub fn dispatch_all(
        &self,
        commands: impl IntoIterator<Item = C>,
    ) -> Dispatching<Vec<C::Output>, C::Error> {
        self.0.dispatch_all(commands)
    }

    /// See [`CommandBus::dispatch_all_with`].
    #[track_caller]
    pub fn dispatch_all_with(
        &self,
        commands: impl IntoIterator<Item = C>,
        stamps: impl IntoStamps,
    ) -> Dispatching<Vec<C::Output>, C::Error> {
        self.0.dispatch_all_with(commands, stamps)
    }

    /// See [`CommandBus::dispatch_after_current`].
    #[track_caller]
    pub fn dispatch_after_current(&self, command: C) -> Dispatching<(), C::Error, C> {
        self.0.dispatch_after_current(command)
    }
}

impl<Q: Query> Ask<Q> {
    /// See [`QueryBus::ask`].
    #[track_caller]
    pub fn ask(&self, query: Q) -> Dispatching<Q::Output, Q::Error, Q> {
        self.0.ask(query)
    }

    /// See [`QueryBus::ask_with`].
    #[track_caller]
    pub fn ask_with(
        &self,
        query: Q,
        stamps: impl IntoStamps,
    ) -> Dispatching<Q::Output, Q::Error, Q> {
        self.0.ask_with(query, stamps)
    }
}

impl<E: Event> Publish<E> {
    /// See [`EventBus::publish`].
    #[track_caller]
    pub fn publish(&self, event: E) -> Dispatching<()> {
        self.0.publish(event)
    }

    /// See [`EventBus::publish_with`].
    #[track_caller]
    pub fn publish_with(&self, event: E, stamps: impl IntoStamps) -> Dispatching<()> {
        self.0.publish_with(event, stamps)
    }

    /// See [`EventBus::publish_tracked`].
    #[track_caller]
    pub fn publish_tracked(&self, event: E, stamps: impl IntoStamps) -> Dispatching<Receipt> {
        self.0.publish_tracked(event, stamps)
    }

    /// See [`EventBus::publish_all`].
    #[track_caller]
    pub fn publish_all(&self, events: impl IntoIterator<Item = E>) -> Dispatching<()> {
        self.0.publish_all(events)
    }

    /// See [`EventBus::publish_all_with`].
    #[track_caller]
    pub fn publish_all_with(
        &self,
        events: impl IntoIterator<Item = E>,
        stamps: impl IntoStamps,
    ) -> Dispatching<()> {
        self.0.publish_all_with(events, stamps)
    }
}
