//! Runs the constructors of the lazy and per-message services that a handler takes.

use std::pin::pin;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::invoke::in_own_frame;
use crate::bus::unit_of_work::{Frame, Role};
use crate::bus::wiring::{AppRef, Constructor, Injector, Instances};
use crate::message::text::short_type;
use crate::message::{AnyBox, BusError, CausationChain, ErrorKind, Stamps};
use crate::registry::services::{Life, Service};

/// Builds those of the services at `indexes` that do not exist yet. It is polled in the frame of
/// the handler, or of the constructor, that needs them.
pub(super) fn build_all<'a>(
    indexes: &'a [usize],
    app: &'a AppRef,
    instances: &'a Instances,
) -> BoxFuture<'a, Result<(), BusError>> {
    Box::pin(async move {
        for index in indexes {
            let service = &app.services.all()[*index];
            match (&service.life, instances) {
                (Life::PerMessage(make), Some(cells)) => {
                    cells[*index].get_or_try_init(|| build(service, make, app, instances)).await?;
                }
                (Life::Lazy(cell, make), _) if !cell.initialized() => {
                    let mut frame = in_own_frame(|outer| lazy_frame(service, outer))?;
                    let built = pin!(cell.get_or_try_init(|| build(service, make, app, &None)));
                    frame.run(built).await?;
                }
                _ => {}
            }
        }
        Ok(())
    })
}

/// A lazy service outlives the message that first needs it, so it is built outside that unit of work.
fn lazy_frame(service: &Service<Constructor>, outer: &Frame) -> Result<Frame, BusError> {
    let cause = outer.causation();
    if cause.involves(service.key.id) {
        let text = format!(
            "a service's constructor sends a message whose handler needs that service: {}; send it later",
            cause.path_to(service.key)
        );
        return Err(BusError::new(ErrorKind::Cycle, text));
    }
    let causation = Arc::new(CausationChain::holder(service.key, Some(Arc::clone(cause))));
    let mut frame = Frame::with_causation(&outer.app, outer.ty, Stamps::new(), causation);
    frame.role = Role::Outside;
    Ok(frame)
}

async fn build(
    service: &Service<Constructor>,
    make: &Constructor,
    app: &AppRef,
    instances: &Instances,
) -> Result<AnyBox, BusError> {
    build_all(&app.services.constructed(&service.needs), app, instances).await?;
    make(Injector::new(app, instances)).await.map_err(|error| {
        let text = format!("cannot build the service `{}`", short_type(service.key.path()));
        BusError::caused(ErrorKind::Service, text, error)
    })
}
