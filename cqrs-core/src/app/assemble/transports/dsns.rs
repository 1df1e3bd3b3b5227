//! Finds the DSN of a transport or a topic.
//!
//! It comes from the builder, or else from the environment, or else it points at the app's database or
//! the default SQLite file.

use std::collections::BTreeMap;
use std::ffi::OsString;

use super::Opener;
use crate::message::text::nearest;
use crate::transport::LOCAL_FILE;
use crate::transport::config::dsn::Dsn;

/// The environment variable with the DSN for all transports, and the prefix of those for a single
/// one.
pub(super) const DSN_VARIABLE: &str = "CQRS_TRANSPORT";

/// The prefix of the environment variables with the DSN of one topic.
pub(super) const TOPIC_VARIABLE: &str = "CQRS_TOPIC";

/// The environment variables that have this prefix, and a value.
pub(super) fn variables_with(prefix: &str) -> BTreeMap<String, OsString> {
    let all =
        std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value)));
    all.filter(|(name, value)| name.starts_with(prefix) && !value.is_empty()).collect()
}

/// The environment variable that holds the DSN of the transport `name`.
pub(super) fn variable(name: &str) -> String {
    prefixed(DSN_VARIABLE, name)
}

fn prefixed(prefix: &str, name: &str) -> String {
    format!(
        "{prefix}_{}",
        name.to_ascii_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_")
    )
}

impl Opener<'_> {
    /// The topics that have a variable of their own.
    pub(super) fn topics_in_environment(&self) -> Vec<&'static str> {
        let has_variable =
            |name: &&str| self.topic_variables.contains_key(&prefixed(TOPIC_VARIABLE, name));
        self.settings.topics.keys().copied().filter(has_variable).collect()
    }

    pub(super) fn named_by_environment(&self) -> Vec<String> {
        let suffixes = self
            .variables
            .keys()
            .filter_map(|name| name.strip_prefix(DSN_VARIABLE)?.strip_prefix('_'));
        suffixes.filter(|suffix| !suffix.is_empty()).map(str::to_ascii_lowercase).collect()
    }

    /// Returns the transport's DSN, and the environment variable that it came from, if any.
    pub(super) fn dsn(&mut self, name: &str) -> Result<(String, Option<String>), String> {
        let given = || self.settings.topic_dsns.iter().chain(self.settings.dsns);
        if let Some(setting) = given().find(|setting| setting.value.0 == name) {
            return Ok((setting.value.1.clone(), None));
        }
        let own = if self.is_topic(name) { prefixed(TOPIC_VARIABLE, name) } else { variable(name) };
        let for_one = self
            .topic_variables
            .get_key_value(&own)
            .or(self.variables.get_key_value(&variable(name)));
        let for_all = self.variables.get_key_value(DSN_VARIABLE);
        let for_all = for_all.filter(|_| !self.in_database.iter().any(|store| store == name));
        if let Some((source, value)) = for_one.or(for_all) {
            let dsn =
                value.to_str().ok_or_else(|| format!("cannot be read: `{source}` is not UTF-8"))?;
            return Ok((dsn.to_owned(), Some(source.clone())));
        }
        if self.settings.build_context.has_database {
            self.in_app_database.push(name.to_owned());
            return Ok(("doctrine://default".to_owned(), None));
        }
        let mut named = self.named_by_environment();
        named.extend(given().map(|setting| setting.value.0.clone()));
        named.extend(self.topics_in_environment().into_iter().map(str::to_owned));
        if named.is_empty() {
            self.in_default_file.push(name.to_owned());
            return Ok((format!("sqlite://{LOCAL_FILE}"), None));
        }
        let near = nearest(name, named.iter().map(String::as_str))
            .map(|near| format!("did you mean `{near}`? If not, "))
            .unwrap_or_default();
        Err(format!(
            "has no DSN, while others have; {near}add `.{}({name:?}, dsn)` or set `{own}`",
            self.kind_of(name)
        ))
    }

    /// The DSN of the workflows' queues. They are in the app's database, or else in that of its transports and topics.
    ///
    /// In the app's database they take over some options of `CQRS_TRANSPORT`, and from the builder's DSNs those that
    /// describe the database.
    pub(super) fn workflow_dsn(&mut self, name: &str) -> (String, Vec<(String, String)>) {
        const OF_DATABASE: [&str; 3] = ["auto_setup", "pgbouncer", "use_notify"];
        let is_of_workers = |name: &str| {
            name.starts_with("retry_")
                || ["max_retries", "redeliver_timeout", "poll_interval"].contains(&name)
        };
        let for_all = self.variables.get(DSN_VARIABLE).and_then(|dsn| dsn.to_str());
        let given = self.settings.dsns.iter().map(|setting| setting.value.1.as_str());
        if !self.settings.build_context.has_database {
            let own = self.variables.values().filter_map(|dsn| dsn.to_str());
            let of_topics = self.settings.topic_dsns.iter().map(|setting| setting.value.1.as_str());
            let in_environment = self.topics_in_environment().into_iter();
            let of_topics =
                of_topics.chain(in_environment.filter_map(|name| {
                    self.topic_variables[&prefixed(TOPIC_VARIABLE, name)].to_str()
                }));
            let found = given.chain(own).chain(of_topics).find(|dsn| !dsn.starts_with("sync:"));
            self.in_default_file.extend(found.is_none().then(|| name.to_owned()));
            return (found.map_or(format!("sqlite://{LOCAL_FILE}"), str::to_owned), Vec::new());
        }
        let options = |dsn: &str| Dsn::parse(dsn).and_then(|dsn| dsn.options()).unwrap_or_default();
        let of_database = given
            .chain(self.settings.topic_dsns.iter().map(|setting| setting.value.1.as_str()))
            .filter(|dsn| dsn.starts_with("doctrine://default"))
            .chain(for_all)
            .flat_map(options);
        let mut inherited: Vec<_> =
            of_database.filter(|(name, _)| OF_DATABASE.contains(&name.as_str())).collect();
        inherited
            .extend(for_all.into_iter().flat_map(options).filter(|(name, _)| is_of_workers(name)));
        ("doctrine://default".to_owned(), inherited)
    }
}
