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

/// One wiring fault. It prints as `file:line: cause; fix`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fault {
    file: &'static str,
    line: u32,
    text: String,
}

impl Fault {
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

/// Gathers faults while the build goes on.
#[derive(Default)]
pub(super) struct Faults {
    all: Vec<Fault>,
    allows_gaps: bool,
}

impl Faults {
    pub(super) fn new(allows_gaps: bool) -> Self {
        Self { all: Vec::new(), allows_gaps }
    }

    pub(super) fn add(&mut self, site: Site, text: impl Into<String>) {
        self.all.push(Fault { file: site.file, line: site.line, text: text.into() });
    }

    /// A missing service or handler, which an app for tests may do without.
    pub(super) fn add_gap(&mut self, site: Site, text: String) {
        if !self.allows_gaps {
            self.add(site, text);
        }
    }

    pub(super) fn finish(mut self) -> Result<(), BuildError> {
        self.all.sort();
        self.all.dedup();
        if self.all.is_empty() { Ok(()) } else { Err(BuildError(self.all)) }
    }
}
