//! [`StepError`], the error of every call that a workflow awaits.

use std::fmt;

/// A step has failed for good, or the workflow has been cancelled.
///
/// It has only the text of a handler's error, since that is what a history keeps. An outcome that the
/// workflow has to tell apart belongs in the step's output.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StepError(Cause);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Cause {
    Failed { step: &'static str, error: String },
    Cancelled,
}

impl StepError {
    pub(super) fn failed(step: &'static str, error: String) -> Self {
        Self(Cause::Failed { step, error })
    }

    pub(super) fn cancelled() -> Self {
        Self(Cause::Cancelled)
    }

    /// Whether the workflow has been cancelled. Every later call fails in the same way.
    pub fn is_cancelled(&self) -> bool {
        self.0 == Cause::Cancelled
    }

    /// The name on the wire of the step that has failed.
    pub fn step(&self) -> Option<&str> {
        if let Cause::Failed { step, .. } = self.0 { Some(step) } else { None }
    }
}

impl fmt::Display for StepError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Cause::Failed { step, error } => write!(f, "the step `{step}` has failed: {error}"),
            Cause::Cancelled => f.write_str("the workflow was cancelled"),
        }
    }
}

impl std::error::Error for StepError {}
