//! The `stop-workers` request, which reaches the workers of all processes through shared state.
//!
//! The request increments a counter, and a worker stops when the counter differs from its value at
//! the worker's start. Unlike a timestamp, this needs no agreement between clocks.

use std::time::Duration;

use crate::admin::pause::read_signals;
use crate::bus::AppRef;
use crate::message::BusError;
use crate::transport::SharedState;

/// How often a worker reads the counter.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Asks all workers that are running now to stop.
pub(crate) async fn request(shared_state: &SharedState) -> Result<(), BusError> {
    shared_state
        .signal_stop()
        .await
        .map_err(|error| shared_state.failed("did not take the signal", error))
}

/// Reads the counter now, and returns a future that completes when the counter has changed. Each read
/// also learns which transports are paused.
pub(crate) async fn watch(
    app: AppRef,
) -> Result<impl Future<Output = ()> + Send + 'static, BusError> {
    let at_start = read_signals(&app).await?.stops;
    Ok(async move {
        // Errors are ignored here. An outage is logged where it delays messages.
        while !read_signals(&app).await.is_ok_and(|now| now.stops != at_start) {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    })
}
