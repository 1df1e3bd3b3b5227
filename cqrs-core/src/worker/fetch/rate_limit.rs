//! Claims messages within a transport's rate limit, which all workers share.

use std::sync::Arc;
use std::time::Duration;

use super::leases::{Held, Keeper};
use crate::transport::{Claim, Queue, Quota, RateLimit, SharedState, TransportError};
use crate::worker::execute::attempt::must_run_alone;

/// The answer to a claim.
pub(crate) struct DeduplicationHeader {
    pub(crate) batch: Vec<Held>,
    /// Set if the rate limit is used up: how long that lasts, and whether the queue has messages left.
    pub(crate) pause: Option<(Duration, bool)>,
}

/// `is_solo` if the worker holds nothing else, so that a message which must run alone can start.
pub(crate) async fn claim(
    keeper: Keeper,
    board: Option<SharedState>,
    claim: Claim,
    is_solo: bool,
) -> Result<DeduplicationHeader, TransportError> {
    let queue = Arc::clone(keeper.queue());
    let (Some(rate), Some(board)) = (queue.settings.rate_limit, board) else {
        return Ok(DeduplicationHeader { batch: receive(keeper, claim).await?, pause: None });
    };
    // Only a look at first, so that an idle worker spends nothing and writes nothing.
    let mut allowance = spend(&board, &queue, rate, 0).await?;
    let mut batch = Vec::new();
    if allowance.left > 0 {
        batch = receive(
            keeper,
            Claim { messages: claim.messages.min(allowance.left as usize), ..claim },
        )
        .await?;
    }
    let goes_back = !is_solo && batch.iter().any(must_run_alone);
    if !batch.is_empty() && !goes_back {
        // Another worker may have been quicker. What is not granted goes back.
        allowance = spend(&board, &queue, rate, batch.len() as u32).await?;
        batch.truncate(allowance.granted as usize);
    }
    if allowance.left > 0 {
        return Ok(DeduplicationHeader { batch, pause: None });
    }
    let holds_back = !queue.call(|backend| async move { backend.is_empty().await }).await?;
    Ok(DeduplicationHeader { batch, pause: Some((allowance.next_in, holds_back)) })
}

/// The keeper takes over on the transport's runtime: ours may be blocked when the answer comes.
async fn receive(keeper: Keeper, claim: Claim) -> Result<Vec<Held>, TransportError> {
    let queue = Arc::clone(keeper.queue());
    queue.call(|backend| async move { Ok(keeper.hold(backend.receive(claim).await?)) }).await
}

async fn spend(
    board: &SharedState,
    queue: &Queue,
    rate: RateLimit,
    wanted: u32,
) -> Result<Quota, TransportError> {
    let bucket = Arc::clone(&queue.name);
    board.acquire(bucket, rate, wanted).await
}
