//! Makes a worker visible: events, metrics, health and presence.

pub(crate) mod attempt_telemetry;
pub(crate) mod emitter;
#[cfg(feature = "metrics")]
pub(crate) mod gauges;
pub(crate) mod health;
pub(crate) mod monitors;
#[cfg(feature = "dashboard")]
pub(crate) mod presence;
#[cfg(feature = "prometheus")]
pub(crate) mod server;
pub(crate) mod skips;
