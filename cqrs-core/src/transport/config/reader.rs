//! Hands a transport's options to the code that knows them, and collects the errors, so that
//! `build()` can report all of them at once.

use crate::message::text::{printable, suggest};

/// The options that nobody has taken yet, and the errors and warnings so far.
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

    /// Takes and parses an option. `names` are its spellings, with our own first. A value that
    /// `parse` rejects is recorded as an error, and gives `None`.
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

    /// Takes an option whose value is plain text, which may be empty.
    pub(crate) fn text(&mut self, names: &[&'static str]) -> Option<String> {
        self.take(names, |text| Ok(text.to_owned()))
    }

    /// Takes all options of the form `group[a][b]=value`. Returns each one's path, such as
    /// `[a, b]`, and its value.
    pub(crate) fn group(&mut self, group: &'static str) -> Vec<(Vec<String>, String)> {
        self.known.push(group);
        let path = |name: &str| -> Option<Vec<String>> {
            let inner = name.strip_prefix(group)?.strip_prefix('[')?.strip_suffix(']')?;
            Some(inner.split("][").map(str::to_owned).collect())
        };
        let taken = self.given.extract_if(.., |(name, _)| path(name).is_some());
        taken.filter_map(|(name, value)| Some((path(&name)?, value))).collect()
    }

    /// Records an error for one option of a [`group`](Self::group).
    pub(crate) fn refuse(&mut self, group: &str, path: &[String], why: &str) {
        self.faults.push(printable(&format!("option `{group}[{}]`: {why}", path.join("]["))));
    }

    /// Records a warning: the DSN works, but may not do what its author expects.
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

    /// Like [`ignore`](Self::ignore), for all options of the form `group[..]`.
    pub(crate) fn ignore_groups(&mut self, groups: &[&str]) {
        self.given
            .retain(|(name, _)| name.split_once('[').is_none_or(|(it, _)| !groups.contains(&it)));
    }

    /// The errors so far, with none for options that nobody took. For a caller that has not read
    /// all of its options.
    pub(crate) fn abandon(self) -> Vec<String> {
        self.faults
    }

    /// All errors, including one for each option that nobody took.
    pub(crate) fn finish(mut self) -> Vec<String> {
        for (name, _) in &self.given {
            let hint = suggest(name, self.known.iter().copied());
            self.faults.push(format!("unknown option `{}`; {hint}", printable(name)));
        }
        self.faults
    }
}

/// Parses an option whose value is a name, and so must not be empty.
pub(crate) fn name(text: &str) -> Result<String, String> {
    if text.is_empty() { Err("it needs a name".to_owned()) } else { Ok(text.to_owned()) }
}
