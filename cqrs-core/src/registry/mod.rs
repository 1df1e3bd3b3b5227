//! What handlers declare (their options and dependencies), and the services that they can ask for.
//!
//! The macros and the builder produce these descriptions. `app` checks them, and `bus` reads them
//! at run time.

mod extensions;
mod needs;
pub(crate) mod services;
pub(crate) mod spec;
mod type_map;

pub use needs::Needs;

pub(crate) use extensions::Extensions;
pub(crate) use needs::{Need, ServiceKey};
pub(crate) use spec::{Site, Target};
pub(crate) use type_map::TypeMap;
