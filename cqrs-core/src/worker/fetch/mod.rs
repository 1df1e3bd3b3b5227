//! Claims messages from transports, and holds their leases until they are settled.

pub(crate) mod consumer;
pub(crate) mod leases;
pub(crate) mod outage;
pub(crate) mod rate_limit;
