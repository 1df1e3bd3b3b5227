//! Workers: fetching, executing and retrying queued messages, monitoring, and shutdown.

mod batches;
mod concurrency_limits;
mod consuming;
mod crash_recovery;
mod failure_store;
mod fault_isolation;
mod foreign_queues;
mod health;
mod lifecycle_events;
mod lost_leases;
mod message_loss;
mod prefetch;
mod priorities_and_rate_limits;
mod recoverable_errors;
mod retries;
mod shutdown;
mod shutdown_timeout;
mod stalls;
mod timeouts;
mod unnamed_subscribers;
