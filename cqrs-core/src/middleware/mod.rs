//! The built-in [`Middleware`](crate::Middleware).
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
