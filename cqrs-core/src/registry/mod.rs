//! The options and needs that handlers declare, and the services that handlers ask for.

mod needs;
pub(crate) mod services;
pub(crate) mod spec;
mod type_map;

pub use needs::Needs;

pub(crate) use needs::{Need, ServiceKey};
pub(crate) use spec::{Site, Target};
pub(crate) use type_map::TypeMap;
