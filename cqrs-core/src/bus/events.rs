//! The parameter through which a handler raises events.

use std::fmt;
use std::sync::Arc;

use super::origin::Origin;
use super::scope::{Scope, Waiting};
use super::{Bound, Dispatching, Inject, Injector, current, publish, unit};
use crate::message::{BoxError, BusError, Event, Failure, IntoStamps, MessageKind};
use crate::registry::{Need, Needs};

/// Raises events into the running handler's unit of work. If the handler fails, they are dropped.
#[derive(Clone)]
pub struct Events(Arc<Scope>);

impl Events {
    /// Adds an event. Its subscribers run later, each in its [`Phase`](crate::Phase).
    ///
    /// If the event is not allowed, as in a query, the handler fails when it returns.
    ///
    /// # Panics
    /// If the handler has ended, as it may have for a task that it spawned.
    #[track_caller]
    pub fn raise<E: Event>(&self, event: E) {
        self.raise_with(event, ());
    }

    /// Like [`raise`](Self::raise), with one stamp or a tuple of them.
    #[track_caller]
    pub fn raise_with<E: Event>(&self, event: E, stamps: impl IntoStamps) {
        let Err(error) = self.try_raise(event, stamps) else { return };
        let mut work = self.0.work.lock();
        assert!(!work.closed, "cannot raise `{}`: {}", E::__derived().name(), self.0.too_late());
        work.fault.get_or_insert(error);
    }

    /// Like [`raise_with`](Self::raise_with), but returns its error. `()` is no stamps.
    pub fn try_raise<E: Event>(&self, event: E, stamps: impl IntoStamps) -> Result<(), BusError> {
        let bus: Bound = Bound { app: self.0.app.clone(), index: MessageKind::Event as usize };
        let (envelope, _) =
            publish::admit(&Origin::inside(&self.0), &bus, Arc::new(event), stamps.into_stamps())?;
        self.0.add([Waiting::event(envelope)])
    }

    /// Runs the before-save subscribers of the events that this handler has raised so far.
    ///
    /// If this fails or is dropped half way, the handler fails, whatever it returns.
    pub fn flush(&self) -> Dispatching<()> {
        let scope: Arc<Scope> = Arc::clone(&self.0);
        Dispatching::new(async move {
            if scope.work.lock().closed {
                return Err(scope.too_late().into());
            }
            Box::pin(unit::flush(&scope)).await.map_err(Failure::typed)
        })
    }
}

impl Inject for Events {
    fn needs(needs: &mut Needs) {
        needs.all.push(Need::Message("Events"));
    }

    fn inject(_: &Injector) -> Result<Self, BoxError> {
        Ok(Self(current::scope().ok_or("no handler is running")?))
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Events").field(&self.0.lineage.name()).finish()
    }
}
