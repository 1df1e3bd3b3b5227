//! Sends a wrapped message on.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::bus::When;
use crate::by_name;
use crate::message::probe::Routable;
use crate::{AppBuilder, BoxError, BusError, CommandBus, ErrorKind, Stamps, Unrecoverable, Via};

/// Dispatches the message that it wraps, on other transports.
///
/// ```standalone_crate
/// use cqrs_core::prelude::*;
/// use cqrs_core::ready_made::Redispatch;
///
/// #[as_message]
/// #[derive(Event, serde::Serialize, serde::Deserialize)]
/// struct ReportDue;
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let app = App::builder().transport("async", "in-memory://").allow_redispatch().build()?;
/// app.command_bus().dispatch(Redispatch::new(&ReportDue, ["async"])?).await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Redispatch {
    name: String,
    message: Box<RawValue>,
    #[serde(default)]
    transports: Vec<String>,
}

ready_made!(Redispatch, "cqrs.redispatch", hiding["message"], ());

impl Redispatch {
    /// Wraps a message that has `#[as_message]`. With no transports, it takes its usual route.
    ///
    /// It fails if the message cannot be serialized.
    pub fn new<M: Routable + Serialize>(
        message: &M,
        transports: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Self, BusError> {
        Ok(Self {
            name: M::WIRE.name.to_owned(),
            message: serde_json::value::to_raw_value(message).map_err(|error| {
                BusError::caused(ErrorKind::Codec, format!("cannot wrap `{}`", M::WIRE.name), error)
            })?,
            transports: transports.into_iter().map(Into::into).collect(),
        })
    }
}

impl AppBuilder {
    /// Turns [`Redispatch`] on.
    #[track_caller]
    pub fn allow_redispatch(self) -> Self {
        self.handle_command(redispatch)
    }
}

async fn redispatch(wrapper: Redispatch, bus: CommandBus) -> Result<(), BoxError> {
    let app = bus.0.resolve()?.app;
    let ty = by_name::find(&app, &wrapper.name)?;
    let payload = by_name::read(ty, wrapper.message.get()).map_err(Unrecoverable::new)?;
    let mut stamps = Stamps::new();
    wrapper.transports.into_iter().for_each(|name| stamps.add(Via::new(name)));
    by_name::send(&app, ty, payload, stamps, When::Now)
        .await
        .map(drop)
        .map_err(|failure| failure.into_cause())
}
