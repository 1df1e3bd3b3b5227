//! The built-in [`Middleware`](crate::Middleware), which wraps the handling of every message on a
//! bus.
//!
//! Middleware with a higher priority runs first, and so wraps middleware with a lower one.
//!
//! | middleware | priority |
//! |---|---:|
//! | [`Logging`] | 1000 |
//! | yours, by default | 0 |
//! | [`Validation`] | -500 |
//! | [`Timeout`] | -1000 |

mod logging;
mod timeout;
mod validation;

pub use logging::Logging;
pub use timeout::Timeout;
pub use validation::Validation;

pub(crate) use validation::OwnValidation;
