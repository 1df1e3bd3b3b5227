//! Turns invalid messages away.

use crate::bus::{Middleware, Next, Outcome};
use crate::message::descriptor::Check;
use crate::message::{DispatchError, Envelope};

const PRIORITY: i32 = -500;

/// Checks a message before it is handled or queued.
///
/// [`Validate`](crate::Validate) is enforced without it. Add it to choose the place of that check in
/// the chain, or, with the feature `validator`, to enforce `validator::Validate` as well.
#[derive(Clone, Debug, Default)]
pub struct Validation(());

impl Validation {
    /// The middleware.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Middleware for Validation {
    async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
        let abilities = &envelope.ty.abilities;
        enforce([abilities.validate, abilities.validator], envelope, next).await
    }

    fn priority(&self) -> i32 {
        PRIORITY
    }
}

/// What the app adds by itself. A type may derive the validator crate's trait for another purpose.
pub(crate) struct OwnValidation;

impl Middleware for OwnValidation {
    async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
        enforce([envelope.ty.abilities.validate, None], envelope, next).await
    }

    fn priority(&self) -> i32 {
        PRIORITY
    }

    fn name(&self) -> String {
        Validation::new().name()
    }
}

async fn enforce(checks: [Option<Check>; 2], envelope: Envelope, next: Next<'_>) -> Outcome {
    for check in checks.into_iter().flatten() {
        check(envelope.payload.as_any()).map_err(DispatchError::Invalid)?;
    }
    next.run(envelope).await
}
