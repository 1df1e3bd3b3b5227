//! Reads the options of a transport.

use crate::message::text::{printable, suggest};

/// Hands out options by name, and gathers all that is wrong with them.
pub(crate) struct OptionReader {
    given: Vec<(String, String)>,
    known: Vec<&'static str>,
    faults: Vec<String>,
    warnings: Vec<String>,
}

impl OptionReader {
    /// Of two values for one option, the later wins.
    pub(crate) fn new(given: Vec<(String, String)>) -> Self {
        Self { given, known: Vec::new(), faults: Vec::new(), warnings: Vec::new() }
    }

    /// Reads the option with these spellings, our own first.
    pub(crate) fn take<T>(
        &mut self,
        names: &[&'static str],
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        self.known.extend(names.first());
        let (name, value) =
            self.given.extract_if(.., |(name, _)| names.contains(&name.as_str())).last()?;
        parse(&value).map_err(|why| self.faults.push(format!("option `{name}`: {why}"))).ok()
    }

    /// The same for a plain text, which may be empty.
    pub(crate) fn text(&mut self, names: &[&'static str]) -> Option<String> {
        self.take(names, |text| Ok(text.to_owned()))
    }

    /// Takes all that are spelt `group[a][b]=value`, each with what stands in its brackets.
    pub(crate) fn group(&mut self, group: &'static str) -> Vec<(Vec<String>, String)> {
        self.known.push(group);
        let path = |name: &str| -> Option<Vec<String>> {
            let inner = name.strip_prefix(group)?.strip_prefix('[')?.strip_suffix(']')?;
            Some(inner.split("][").map(str::to_owned).collect())
        };
        let taken = self.given.extract_if(.., |(name, _)| path(name).is_some());
        taken.filter_map(|(name, value)| Some((path(&name)?, value))).collect()
    }

    /// Notes what is wrong with one of a [`group`](Self::group).
    pub(crate) fn refuse(&mut self, group: &str, path: &[String], why: &str) {
        self.faults.push(printable(&format!("option `{group}[{}]`: {why}", path.join("]["))));
    }

    /// Notes that the DSN works, but may not do what its author expects.
    pub(crate) fn warn(&mut self, text: impl AsRef<str>) {
        self.warnings.push(printable(text.as_ref()));
    }

    pub(crate) fn take_warnings(&mut self) -> Vec<String> {
        std::mem::take(&mut self.warnings)
    }

    /// Accepts options of Symfony Messenger, or of another client, that have no meaning here.
    pub(crate) fn ignore(&mut self, names: &[&str]) {
        self.given.retain(|(name, _)| !names.contains(&name.as_str()));
    }

    /// The faults so far, for options of which only some can be read.
    pub(crate) fn abandon(self) -> Vec<String> {
        self.faults
    }

    /// All faults, with one for each option that nobody took.
    pub(crate) fn finish(mut self) -> Vec<String> {
        for (name, _) in &self.given {
            let hint = suggest(name, self.known.iter().copied());
            self.faults.push(format!("unknown option `{}`; {hint}", printable(name)));
        }
        self.faults
    }
}

pub(crate) fn name(text: &str) -> Result<String, String> {
    if text.is_empty() { Err("it needs a name".to_owned()) } else { Ok(text.to_owned()) }
}
