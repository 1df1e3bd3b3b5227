//! The ways in which a worker is told to stop.

use std::sync::OnceLock;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use crate::message::BusError;
use crate::transport::SharedState;
use crate::worker::StopReason;

/// How often a worker looks whether `stop-workers` has been run.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct Shutdown {
    /// Handlers see this, and can cancel it themselves.
    pub(crate) token: CancellationToken,
    reason: OnceLock<StopReason>,
}

impl Shutdown {
    /// The first reason counts.
    pub(crate) fn request(&self, reason: StopReason) {
        let reason = self.reason().unwrap_or(reason);
        self.reason.get_or_init(|| reason);
        self.token.cancel();
    }

    pub(crate) fn reason(&self) -> Option<StopReason> {
        self.token.is_cancelled().then(|| *self.reason.get_or_init(|| StopReason::Handler))
    }
}

/// Tells all workers that run now to stop. It is a count, so that no two clocks have to agree.
pub(crate) async fn stop_workers(shared_state: &SharedState) -> Result<(), BusError> {
    shared_state
        .signal_stop()
        .await
        .map_err(|error| shared_state.failed("did not take the signal", error))
}

/// Notes the count now, and returns a future that ends when it has changed.
pub(crate) async fn watch(
    shared_state: SharedState,
) -> Result<impl Future<Output = ()> + Send + 'static, BusError> {
    let at_start = shared_state
        .stop_count()
        .await
        .map_err(|error| shared_state.failed("cannot be read", error))?;
    Ok(async move {
        // An outage is reported where it holds messages up.
        while !shared_state.stop_count().await.is_ok_and(|now| now != at_start) {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    })
}
