//! Transports: the contract that all follow, and each back end. `db` has the SQL back ends' own tests.

pub mod brokers;
mod conformance;
mod custom;
mod error_kinds;
mod fairness;
mod ordering_keys;
mod sqlite;
#[cfg(feature = "symfony")]
mod symfony;
#[cfg(feature = "symfony")]
mod symfony_options;
