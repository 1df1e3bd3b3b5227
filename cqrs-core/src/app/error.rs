//! What is wrong with an app's wiring.

use std::fmt;

use crate::registry::Site;

/// All the wiring faults of an app. Its `Debug` is its `Display`, so `main` can return it.
#[derive(Clone)]
pub struct BuildError(Vec<Fault>);

impl BuildError {
    /// The faults, in the order of their places in the source. There is at least one.
    pub fn faults(&self) -> &[Fault] {
        &self.0
    }
}

impl fmt::Display for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.len() {
            1 => write!(f, "the app has a wiring fault:")?,
            count => write!(f, "the app has {count} wiring faults:")?,
        }
        self.0.iter().try_for_each(|fault| write!(f, "\n  {fault}"))
    }
}

impl fmt::Debug for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for BuildError {}

/// One wiring fault, or one of the [warnings](crate::Registry::warnings). It prints as `file:line: cause; fix`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub struct Fault {
    file: &'static str,
    line: u32,
    text: String,
}

impl Fault {
    pub(super) fn new(site: Site, text: impl Into<String>) -> Self {
        Self { file: site.file, line: site.line, text: text.into() }
    }

    /// The source file of the handler, the message or the builder call at fault.
    pub fn file(&self) -> &str {
        self.file
    }

    /// Its line.
    pub fn line(&self) -> u32 {
        self.line
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: {}", self.file, self.line, self.text)
    }
}

/// Gathers faults and warnings while the build goes on.
#[derive(Default)]
pub(super) struct Faults {
    all: Vec<Fault>,
    warnings: Vec<Fault>,
    allows_missing: bool,
}

impl Faults {
    pub(super) fn new(allows_missing: bool) -> Self {
        Self { allows_missing, ..Self::default() }
    }

    pub(super) fn add(&mut self, site: Site, text: impl Into<String>) {
        self.all.push(Fault::new(site, text));
    }

    /// Something that works, but may not do what its author expects.
    pub(super) fn warn(&mut self, site: Site, text: impl Into<String>) {
        self.warnings.push(Fault::new(site, text));
    }

    /// A missing service or handler, which an app for tests may do without.
    pub(super) fn add_missing(&mut self, site: Site, text: String) {
        if !self.allows_missing {
            self.add(site, text);
        }
    }

    /// Returns the warnings, if there is no fault.
    pub(super) fn finish(mut self) -> Result<Vec<Fault>, BuildError> {
        self.all.sort();
        self.all.dedup();
        if self.all.is_empty() { Ok(self.warnings) } else { Err(BuildError(self.all)) }
    }
}
