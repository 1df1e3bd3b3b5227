//! What the macros register at link time, and the services that handlers ask for.

pub(crate) mod link;
mod needs;
pub(crate) mod services;
pub(crate) mod spec;
mod type_map;

pub use needs::Needs;

pub(crate) use link::{Item, Site};
pub(crate) use needs::{Need, ServiceKey};
pub(crate) use spec::{HandlerSpec, Target};
pub(crate) use type_map::{TypeHasher, TypeMap};
