//! The [`Validate`] trait, with which a message checks its own fields, and the [`Violations`] that
//! it reports. The validation middleware runs the check.

use std::fmt;

use serde::Serialize;

/// A check that runs before a message is handled or queued, and again when a worker receives it.
///
/// Implementing the trait is enough: the app adds the [`Validation`](crate::middleware::Validation)
/// middleware for that message. The caller gets [`DispatchError::Invalid`](super::DispatchError).
///
/// ```
/// use cqrs_core::prelude::*;
///
/// struct Restock { quantity: u32 }
///
/// impl Validate for Restock {
///     fn validate(&self) -> Result<(), Violations> {
///         Violations::new().require(self.quantity > 0, "quantity", "must be positive").finish()
///     }
/// }
///
/// let violations = Restock { quantity: 0 }.validate().unwrap_err();
/// assert_eq!(violations.to_string(), "quantity: must be positive");
/// ```
pub trait Validate {
    /// Checks the message.
    ///
    /// # Errors
    ///
    /// Returns everything that is wrong with the message.
    fn validate(&self) -> Result<(), Violations>;
}

/// One validation error: a field, and what is wrong with it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Violation {
    field: String,
    problem: String,
}

impl Violation {
    /// Returns the path of the field, such as `lines[2].quantity`.
    pub fn field(&self) -> &str {
        &self.field
    }

    /// Returns what is wrong with the field.
    pub fn problem(&self) -> &str {
        &self.problem
    }
}

/// All the validation errors of a message.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Violations(Vec<Violation>);

impl Violations {
    /// Creates an empty list.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a violation.
    pub fn add(&mut self, field: impl Into<String>, problem: impl Into<String>) {
        self.0.push(Violation { field: field.into(), problem: problem.into() });
    }

    /// Adds a violation if `holds` is false.
    #[must_use]
    pub fn require(mut self, holds: bool, field: &str, problem: &str) -> Self {
        if !holds {
            self.add(field, problem);
        }
        self
    }

    /// Converts the list into the result of [`Validate::validate`].
    ///
    /// # Errors
    ///
    /// Returns the list itself, unless it is empty.
    pub fn finish(self) -> Result<(), Self> {
        if self.0.is_empty() { Ok(()) } else { Err(self) }
    }

    /// Iterates over the violations, in the order in which they were added.
    pub fn iter(&self) -> impl Iterator<Item = &Violation> {
        self.0.iter()
    }
}

impl<'a> IntoIterator for &'a Violations {
    type Item = &'a Violation;
    type IntoIter = std::slice::Iter<'a, Violation>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.iter()
    }
}

impl fmt::Display for Violations {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let each: Vec<String> =
            self.iter().map(|v| format!("{}: {}", v.field, v.problem)).collect();
        f.write_str(&each.join("; "))
    }
}

impl std::error::Error for Violations {}

#[cfg(feature = "validator")]
impl From<validator::ValidationErrors> for Violations {
    fn from(errors: validator::ValidationErrors) -> Self {
        fn collect(prefix: &str, errors: &validator::ValidationErrors, into: &mut Violations) {
            use validator::ValidationErrorsKind::{Field, List, Struct};
            for (field, kind) in errors.errors() {
                match kind {
                    // The error's `Display` would repeat the rejected value, which may be secret.
                    Field(failed) => {
                        for error in failed {
                            let problem: &str = error.message.as_ref().unwrap_or(&error.code);
                            into.add(format!("{prefix}{field}"), problem);
                        }
                    }
                    Struct(inner) => collect(&format!("{prefix}{field}."), inner, into),
                    List(items) => {
                        for (index, inner) in items {
                            collect(&format!("{prefix}{field}[{index}]."), inner, into);
                        }
                    }
                }
            }
        }

        let mut violations = Self::new();
        collect("", &errors, &mut violations);
        violations.0.sort_by(|a, b| a.field.cmp(&b.field));
        violations
    }
}
