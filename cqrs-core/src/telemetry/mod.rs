//! How the toolkit reports its work: `tracing` spans, metrics and the dashboard's profiler.
//!
//! The bus records each dispatch and each run of a handler as a [`Step`], which feeds both the
//! spans and the profiler.

pub(crate) mod metrics;
pub(crate) mod profiler;
#[cfg(feature = "opentelemetry")]
mod propagation;
pub(crate) mod spans;
mod step;

pub(crate) use profiler::Profiler;
pub(crate) use step::Step;
