//! Metrics and distributed traces.

mod metrics;
mod traces;
