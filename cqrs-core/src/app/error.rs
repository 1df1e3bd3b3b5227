//! The error of a failed build, and the collector that lets a build report all its faults at once.

use std::fmt;

use crate::registry::Site;

/// All the wiring faults of an app. Its `Debug` is its `Display`, so `main` can return it.
#[derive(Clone)]
pub struct BuildError(Vec<Fault>);

impl BuildError {
    /// The faults, sorted by file and line. There is at least one.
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

    /// The line in [`file`](Self::file).
    pub fn line(&self) -> u32 {
        self.line
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: {}", self.file, self.line, self.text)
    }
}

/// Collects faults and warnings during a build.
#[derive(Default)]
pub(super) struct Faults {
    all: Vec<Fault>,
    warnings: Vec<Fault>,
    /// Whether a missing service, handler or database is tolerated, as in a test app.
    allows_missing: bool,
}

impl Faults {
    pub(super) fn new(allows_missing: bool) -> Self {
        Self { allows_missing, ..Self::default() }
    }

    pub(super) fn add(&mut self, site: Site, text: impl Into<String>) {
        self.all.push(Fault::new(site, text));
    }

    /// Records a warning: the wiring works, but may not do what the user expects.
    pub(super) fn warn(&mut self, site: Site, text: impl Into<String>) {
        self.warnings.push(Fault::new(site, text));
    }

    /// Records that a service, a handler or the database is missing. A test app tolerates that.
    pub(super) fn add_missing(&mut self, site: Site, text: String) {
        if !self.allows_missing {
            self.add(site, text);
        }
    }

    /// Ends the build. Returns the warnings, or an error if there is any fault.
    pub(super) fn finish(mut self) -> Result<Vec<Fault>, BuildError> {
        self.all.sort();
        self.all.dedup();
        if self.all.is_empty() { Ok(self.warnings) } else { Err(BuildError(self.all)) }
    }
}
