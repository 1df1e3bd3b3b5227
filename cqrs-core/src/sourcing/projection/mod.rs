//! Projections: read models that workers build from the stored events.
//!
//! `batch` applies the next events in one transaction, `runner` repeats that in a worker, and
//! [`rebuild`] starts a projection over from the first event.

mod batch;
mod followed;
mod runner;
mod status;

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

pub use self::status::ProjectionStatus;

use self::batch::{BatchOutcome, Cursor};
pub(crate) use self::runner::ProjectionRunner;
use super::{RawEvent, Sourcing, Storable, Stored};
use crate::bus::{AppRef, Body, Handle, Handler, NoMessage, mismatch};
use crate::message::descriptor::Wire;
use crate::message::probe::SubscriberReturn;
use crate::message::text::{printable, suggest};
use crate::message::{BusError, ErrorKind, Event, Payload, Stamps, erase};
use crate::registry::Target;
use crate::sourcing::scopes::ProjectionUnit;

/// A projection, which consists of all `#[projection]` functions with one name.
pub(crate) struct Projection {
    pub(crate) name: &'static str,
    /// The functions that apply events, each with the event type that it takes.
    pub(crate) functions: Vec<(&'static Wire, Arc<Handler>)>,
    /// The function that empties the read model before a rebuild.
    pub(crate) reset: Option<Arc<Handler>>,
}

/// The placeholder message of a projection's units of work and of its reset function.
#[derive(cqrs_macros::Event)]
pub(crate) struct Replay;

/// Erases the types of a projection function that takes `&Stored<E>`. Generated code calls this.
#[doc(hidden)]
pub fn project<E: Storable, R: SubscriberReturn, H: Handle<Message = Stored<E>, Returned = R>>()
-> (Target, Body) {
    let body = Body::new(|mut payload, injector| async move {
        let running =
            H::call(payload.downcast::<Stored<RawEvent>>().ok_or_else(mismatch)?.typed()?, || {
                injector
            });
        erase(running.await?.into_outcome())
    });
    (Target::Message(E::__derived()), body)
}

/// Erases the types of a reset function. Generated code calls this.
#[doc(hidden)]
pub fn reset<R: SubscriberReturn, H: Handle<Message = NoMessage, Returned = R>>() -> (Target, Body)
{
    let body = Body::new(|_, injector| async move {
        erase(H::call(NoMessage, || injector).await?.into_outcome())
    });
    (Target::Message(Replay::__derived()), body)
}

/// Finds a projection by its name.
pub(crate) fn named<'a>(
    sourcing: &'a Sourcing,
    name: &str,
) -> Result<&'a Arc<Projection>, BusError> {
    sourcing.projections.iter().find(|projection| projection.name == name).ok_or_else(|| {
        let hint = suggest(name, sourcing.projections.iter().map(|known| known.name));
        BusError::new(
            ErrorKind::Misuse,
            format!("the app has no projection `{}`; {hint}", printable(name)),
        )
    })
}

/// Resets a projection, and replays all events that have committed so far.
///
/// `progress` is called with each position that the replay reaches, and with the position that it
/// is heading for.
pub(crate) async fn rebuild(
    app: &AppRef,
    name: &str,
    progress: impl Fn(u64, u64),
) -> Result<(), BusError> {
    let sourcing = Sourcing::of(app)?;
    let projection = named(sourcing, name)?;
    let backend = &sourcing.backend;
    let Some(reset) = &projection.reset else {
        let text = format!(
            "the projection `{name}` cannot be emptied for a rebuild; write a function with `#[projection(name = {name:?}, reset)]`"
        );
        return Err(BusError::new(ErrorKind::Misuse, text));
    };
    backend.register_projection(projection.name).await?;
    let target = backend.overview().await?.head;
    let never = CancellationToken::new();

    let unit = ProjectionUnit::new(app, Replay::__derived(), &never);
    let emptied = async {
        backend.lock_projection(&unit.scope, projection.name, true, 0).await?;
        unit.call(reset, Payload::Owned(Box::new(Replay)), Stamps::new()).await?;
        backend.save_checkpoint(&unit.scope, projection.name, 0).await?;
        unit.commit().await
    };
    emptied.await.map_err(|failure| {
        BusError::caused(
            ErrorKind::Projection,
            format!("cannot reset the projection `{name}`"),
            failure.into_cause(),
        )
    })?;

    let mut cursor = Cursor::new(app.clone(), Arc::clone(projection), never);
    loop {
        match cursor.run_batch(true).await? {
            BatchOutcome::Advanced(position) if position < target => progress(position, target),
            BatchOutcome::Advanced(_) | BatchOutcome::CaughtUp => return Ok(()),
            BatchOutcome::Locked | BatchOutcome::Shrunk => {}
            BatchOutcome::Failed(error) => cursor.pause_or_give_up(error).await?,
        }
    }
}
