//! The [`Validation`] middleware, which rejects invalid messages before they are handled or queued.

use crate::bus::{Middleware, Next};
use crate::message::descriptor::Check;
use crate::message::{DispatchError, Envelope, Outcome};

/// Inside middleware of the default priority, and outside `Timeout`.
const PRIORITY: i32 = -500;

/// Checks a message before it is handled or queued.
///
/// [`Validate`](crate::Validate) is enforced even without this middleware. Add it to choose where
/// in the chain the check runs or, with the `validator` feature, to enforce `validator::Validate`
/// too.
#[derive(Clone, Debug, Default)]
pub struct Validation(());

impl Validation {
    /// Creates the middleware.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Middleware for Validation {
    async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
        let abilities = &envelope.parts.ty.abilities;
        enforce([abilities.validate, abilities.validator], envelope, next).await
    }

    fn priority(&self) -> i32 {
        PRIORITY
    }
}

/// The validation that an app adds by default. It enforces only this crate's `Validate`, because a
/// type may derive `validator::Validate` for another purpose.
pub(crate) struct OwnValidation;

impl Middleware for OwnValidation {
    async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
        enforce([envelope.parts.ty.abilities.validate, None], envelope, next).await
    }

    fn priority(&self) -> i32 {
        PRIORITY
    }

    fn name(&self) -> String {
        Validation::new().name()
    }
}

/// Runs the checks in order, and continues down the chain only if all of them pass.
async fn enforce(checks: [Option<Check>; 2], envelope: Envelope, next: Next<'_>) -> Outcome {
    for check in checks.into_iter().flatten() {
        check(envelope.parts.payload.as_any()).map_err(DispatchError::Invalid)?;
    }
    next.run(envelope).await
}
