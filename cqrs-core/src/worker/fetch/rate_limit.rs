//! Claims messages within a transport's rate limit, which all workers share.

use std::sync::Arc;
use std::time::Duration;

use super::leases::{LeaseManager, LeasedMessage};
use crate::transport::{Claim, Queue, Quota, RateLimit, SharedState, TransportError};
use crate::worker::execute::attempt::needs_isolation;

/// The answer to a claim.
pub(crate) struct FetchResponse {
    pub(crate) batch: Vec<LeasedMessage>,
    /// Set if the rate limit is used up: how long that lasts, and whether the queue has messages left.
    pub(crate) pause: Option<(Duration, bool)>,
}

/// `is_solo` if the worker holds nothing else, so that a message which must run alone can start.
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
    // Only a look at first, so that an idle worker spends nothing and writes nothing.
    let mut allowance = spend(&shared_state, &queue, rate, 0).await?;
    let mut batch = Vec::new();
    if allowance.left > 0 {
        batch = receive(
            lease_manager,
            Claim { messages: claim.messages.min(allowance.left as usize), ..claim },
        )
        .await?;
    }
    let goes_back = !is_isolated && batch.iter().any(needs_isolation);
    if !batch.is_empty() && !goes_back {
        // Another worker may have been quicker. What is not granted goes back.
        allowance = spend(&shared_state, &queue, rate, batch.len() as u32).await?;
        batch.truncate(allowance.granted as usize);
    }
    if allowance.left > 0 {
        return Ok(FetchResponse { batch, pause: None });
    }
    let holds_back = !queue.call(|backend| async move { backend.is_empty().await }).await?;
    Ok(FetchResponse { batch, pause: Some((allowance.next_in, holds_back)) })
}

/// The keeper takes over on the transport's runtime: ours may be blocked when the answer comes.
async fn receive(
    lease_manager: LeaseManager,
    claim: Claim,
) -> Result<Vec<LeasedMessage>, TransportError> {
    let queue = Arc::clone(lease_manager.queue());
    queue.call(|backend| async move { Ok(lease_manager.hold(backend.receive(claim).await?)) }).await
}

async fn spend(
    shared_state: &SharedState,
    queue: &Queue,
    rate: RateLimit,
    wanted: u32,
) -> Result<Quota, TransportError> {
    let bucket = Arc::clone(&queue.name);
    shared_state.acquire(bucket, rate, wanted).await
}
