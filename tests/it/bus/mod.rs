//! Dispatching commands, queries and events inside one process.

mod allocations;
mod cycles;
mod declared_traits;
mod deduplication;
mod domain_events;
mod events;
mod handlers;
mod imports;
mod message_keys;
mod middleware;
mod routing;
mod stamps;
mod tower;
mod unit_of_work;
mod unit_of_work_model;
