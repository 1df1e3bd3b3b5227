//! What a caller holds: the three buses, their typed variants, and the future that they all return.

mod buses;
mod dispatching;
#[cfg(feature = "_sql")]
mod external_transaction;
mod receipt;
mod typed;

pub use buses::{CommandBus, EventBus, QueryBus};
pub use dispatching::Dispatching;
pub use receipt::Receipt;
pub use typed::{Ask, Dispatch, Publish};
