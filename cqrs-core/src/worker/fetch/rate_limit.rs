//! Fetches messages within a transport's rate limit, which all workers share.

use std::sync::Arc;
use std::time::Duration;

use super::leases::{LeaseManager, LeasedMessage};
use crate::transport::{Claim, Queue, Quota, RateLimit, SharedState, TransportError};
use crate::worker::execute::poison::needs_isolation;

/// The result of a successful fetch.
pub(crate) struct FetchResponse {
    pub(crate) batch: Vec<LeasedMessage>,
    /// Set if the rate limit is used up.
    pub(crate) pause: Option<Pause>,
}

/// A pause in fetching that the rate limit imposes.
#[derive(Clone, Copy)]
pub(crate) struct Pause {
    pub(crate) duration: Duration,
    /// Whether the queue has messages left.
    pub(crate) has_backlog: bool,
}

/// Claims messages, and counts them against the rate limit if there is one.
///
/// `is_isolated` says that the worker holds no other message. Without that, a batch with a
/// suspected poison message is about to be released, and so is not counted.
pub(crate) async fn claim(
    lease_manager: LeaseManager,
    shared_state: Option<SharedState>,
    claim: Claim,
    is_isolated: bool,
) -> Result<FetchResponse, TransportError> {
    let queue = Arc::clone(lease_manager.queue());
    let (Some(rate), Some(shared_state)) = (queue.settings.rate_limit, shared_state) else {
        return Ok(FetchResponse { batch: receive(lease_manager, claim).await?, pause: None });
    };
    // Only read the quota at first, so that an idle worker uses none of it and writes nothing.
    let mut quota = acquire(&shared_state, &queue, rate, 0).await?;
    let mut batch = Vec::new();
    if quota.left > 0 {
        batch = receive(
            lease_manager,
            Claim { messages: claim.messages.min(quota.left as usize), ..claim },
        )
        .await?;
    }
    let will_be_released = !is_isolated && batch.iter().any(needs_isolation);
    if !batch.is_empty() && !will_be_released {
        // Another worker may have used the quota meanwhile. Messages beyond the grant are released.
        quota = acquire(&shared_state, &queue, rate, batch.len() as u32).await?;
        batch.truncate(quota.granted as usize);
    }
    if quota.left > 0 {
        return Ok(FetchResponse { batch, pause: None });
    }
    let has_backlog = !queue.call(|backend| async move { backend.is_empty().await }).await?;
    Ok(FetchResponse { batch, pause: Some(Pause { duration: quota.next_in, has_backlog }) })
}

/// Claims messages, and hands their leases to the manager while still on the transport's runtime. A
/// handler may be blocking the worker's runtime when the back end answers.
async fn receive(
    lease_manager: LeaseManager,
    claim: Claim,
) -> Result<Vec<LeasedMessage>, TransportError> {
    let queue = Arc::clone(lease_manager.queue());
    queue.call(|backend| async move { Ok(lease_manager.hold(backend.receive(claim).await?)) }).await
}

async fn acquire(
    shared_state: &SharedState,
    queue: &Queue,
    rate: RateLimit,
    wanted: u32,
) -> Result<Quota, TransportError> {
    shared_state.acquire(queue.stored_name(), rate, wanted).await
}
