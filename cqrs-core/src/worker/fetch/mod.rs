//! Claims messages from transports, and holds their leases until the messages are settled.
//!
//! Each transport has a [`consumer`], which fetches within the transport's [`rate_limit`] and
//! buffers a few messages ahead ([`prefetch`]). [`leases`] renews their leases and sends their
//! verdicts. [`outage`] paces the retries while the back end is unreachable.

pub(super) mod consumer;
pub(super) mod leases;
pub(super) mod outage;
mod prefetch;
pub(super) mod rate_limit;
