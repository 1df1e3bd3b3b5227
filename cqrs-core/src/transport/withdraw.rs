//! Takes a cancelled or replaced message out of its queue, on the back ends that can find it by its id.

use async_trait::async_trait;

use super::TransportResult;
use crate::codec::{Headers, header};

#[async_trait]
pub(crate) trait Withdraw: Send + Sync {
    /// Removes each of these messages that waits and can be found. It may leave any, since workers drop
    /// such messages anyway.
    async fn withdraw(&self, ids: &[String]) -> TransportResult<()>;
}

/// The id of a message that may be withdrawn. One with an ordering key has to pass through its message
/// group, and of one that was relayed the queue may hold two copies.
pub(super) fn withdrawable_id(headers: &Headers) -> Option<&str> {
    let has = |name: &str| headers.contains_key(name);
    let is_tracked = has(header::JOB) || has(header::REPLACE) || has(header::TIMER);
    (is_tracked && !has(header::ORDERING_KEY) && !has(header::RELAYED))
        .then(|| headers.get(header::ID).map(String::as_str))?
}
