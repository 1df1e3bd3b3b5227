//! Opens each transport and topic that the app names. That checks its options, but does not connect.

mod dsns;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::sync::Arc;

use self::dsns::{DSN_VARIABLE, TOPIC_VARIABLE, variable, variables_with};
use super::topics::Topics;
use crate::LOG;
use crate::app::builder::{Located, SerializerSetting};
use crate::app::error::Faults;
use crate::message::text::{printable, quoted, suggest};
use crate::registry::Site;
use crate::transport::config::{dsn::Dsn, schemes};
use crate::transport::topic::Subscriber;
use crate::transport::{
    BuildContext, Endpoint, Role, TransportBuilder, TransportOptions, WORKFLOW_TABLE,
};

/// A use of a transport's name, as in a route or a subscriber's option.
#[derive(Clone)]
pub(super) struct TransportRef {
    pub(super) name: String,
    pub(super) site: Site,
    /// False if the use is by a message that `only_modules` excludes.
    pub(super) is_included: bool,
}

/// The builder's settings for transports.
pub(super) struct TransportSettings<'a> {
    pub(super) dsns: &'a [Located<(String, String)>],
    pub(super) topic_dsns: &'a [Located<(String, String)>],
    pub(super) topics: Topics,
    pub(super) options: &'a [Located<(String, TransportOptions)>],
    pub(super) workflows: Vec<(Site, &'static str)>,
    pub(super) workflow_options: &'a TransportOptions,
    pub(super) serializers: &'a [Located<SerializerSetting>],
    pub(super) build_context: &'a BuildContext,
    /// In a test app, the DSN that replaces the environment's.
    pub(super) test_mode: Option<&'static str>,
}

/// The progress of [`open`].
struct Opener<'a> {
    settings: TransportSettings<'a>,
    /// The environment variables that start with [`DSN_VARIABLE`].
    variables: BTreeMap<String, OsString>,
    /// The same for [`TOPIC_VARIABLE`].
    topic_variables: BTreeMap<String, OsString>,
    opened: Vec<(Endpoint, TransportRef)>,
    /// The names of all transports seen so far, whether or not they could be opened.
    tried: Vec<String>,
    /// The transports that have fallen back to the default SQLite file.
    in_default_file: Vec<String>,
    /// Those that have fallen back to the app's database.
    in_app_database: Vec<String>,
    /// Failure transports that a back end has asked to have in the app's database.
    in_database: Vec<String>,
}

/// Opens every transport that the builder, the environment or one of `references` names.
///
/// Returns the transports, and how many of them the app includes. Those come first; the rest serve
/// only messages that `only_modules` excludes.
pub(super) fn open(
    settings: TransportSettings<'_>,
    references: &[TransportRef],
    build: Site,
    faults: &mut Faults,
) -> (Vec<Endpoint>, usize) {
    let (variables, topic_variables) = match settings.test_mode {
        Some(dsn) => (BTreeMap::from([(DSN_VARIABLE.to_owned(), dsn.into())]), BTreeMap::new()),
        None => (variables_with(DSN_VARIABLE), variables_with(TOPIC_VARIABLE)),
    };
    let TransportSettings { dsns, topic_dsns, options, .. } = settings;
    // A name that no event has as its topic is a fault already.
    let topic_dsns = topic_dsns.iter().filter(|it| settings.topics.contains_key(&*it.value.0));
    let dsns: Vec<_> = dsns.iter().chain(topic_dsns).collect();
    let mut opener = Opener {
        settings,
        variables,
        topic_variables,
        opened: Vec::new(),
        tried: Vec::new(),
        in_default_file: Vec::new(),
        in_app_database: Vec::new(),
        in_database: Vec::new(),
    };

    for (index, Located { site, value: (name, _) }) in dsns.iter().enumerate() {
        if let Some(first) = dsns[..index].iter().find(|earlier| earlier.value.0 == *name) {
            faults.add(
                *site,
                format!(
                    "{} `{}` has a DSN already, at {}; keep one",
                    opener.kind_of(name),
                    printable(name),
                    first.site
                ),
            );
        }
        opener.open(TransportRef { name: name.clone(), site: *site, is_included: true }, faults);
    }
    for reference in references.iter().filter(|reference| reference.is_included) {
        opener.open(reference.clone(), faults);
    }
    for name in opener.topics_in_environment() {
        opener.open(TransportRef { name: name.to_owned(), site: build, is_included: true }, faults);
    }
    for Located { site, value: (name, _) } in options
        .iter()
        .filter(|set| opener.variables.contains_key(&variable(&set.value.0)))
        .collect::<Vec<_>>()
    {
        opener.open(TransportRef { name: name.clone(), site: *site, is_included: true }, faults);
    }
    let mut stores = opener.open_failure_transports(faults);
    // A transport that only the environment names can still be reached with a `Via` stamp.
    for name in opener.named_by_environment() {
        let mut names =
            opener.tried.iter().chain(references.iter().map(|reference| &reference.name));
        if !names.any(|other| variable(other) == variable(&name)) {
            opener.open(TransportRef { name, site: build, is_included: true }, faults);
        }
    }
    stores.extend(opener.open_failure_transports(faults));
    for (site, name) in std::mem::take(&mut opener.settings.workflows) {
        opener.open_for_workflow(site, name, faults);
    }
    opener.check(faults);

    for (endpoint, reference) in &opener.opened {
        for warning in &endpoint.warnings {
            faults.warn(
                reference.site,
                format!("{} `{}`: {warning}", opener.kind_of(&endpoint.name), endpoint.name),
            );
        }
    }

    // The wiring of excluded messages is not checked, so their transports' faults are discarded.
    let included = opener.opened.len();
    for reference in references {
        // A topic needs tables of its own, so an app that leaves its events out gets it only by naming it.
        if opener.settings.test_mode.is_some() || !opener.is_topic(&reference.name) {
            opener.open(reference.clone(), &mut Faults::default());
        }
    }
    for reference in references
        .iter()
        .filter(|reference| reference.is_included && stores.contains(&reference.name))
    {
        let text = format!(
            "`{}` is a failure transport, so a worker for it would run failed messages again; use another here",
            printable(&reference.name)
        );
        faults.add(reference.site, text);
    }
    let endpoints = opener.opened.into_iter().map(|(endpoint, reference)| {
        let holds_failures = stores.contains(&reference.name);
        Endpoint {
            holds_failures,
            has_default_dsn: opener.in_app_database.contains(&reference.name),
            is_consumed: reference.is_included && !holds_failures,
            ..endpoint
        }
    });
    (endpoints.collect(), included)
}

impl Opener<'_> {
    fn is_topic(&self, name: &str) -> bool {
        self.settings.topics.contains_key(name)
    }

    /// What faults call it. That is also the name of the builder's method for its DSN.
    fn kind_of(&self, name: &str) -> &'static str {
        if self.is_topic(name) { "topic" } else { "transport" }
    }

    fn open(&mut self, reference: TransportRef, faults: &mut Faults) {
        if self.tried.contains(&reference.name) {
            return;
        }
        self.tried.push(reference.name.clone());
        let (kind, shown) = (self.kind_of(&reference.name), printable(&reference.name));
        if reference.name.trim().is_empty() || shown != reference.name {
            return faults.add(
                reference.site,
                format!("`{shown}` cannot be a transport's name; use a word, such as `async`"),
            );
        }
        let (dsn, source) = match self.dsn(&reference.name) {
            Ok(found) => found,
            Err(why) => return faults.add(reference.site, format!("{kind} `{shown}` {why}")),
        };
        let sets = self.settings.options.iter().filter(|set| set.value.0 == reference.name);
        let mut transport_builder =
            TransportBuilder::new(&reference.name, &dsn, self.settings.build_context);
        transport_builder.overrides =
            TransportOptions(sets.flat_map(|set| set.value.1.0.clone()).collect());
        let serializer = |name: Option<&str>| {
            self.settings.serializers.iter().rfind(|setting| setting.value.0.as_deref() == name)
        };
        transport_builder.serializer = serializer(Some(&reference.name))
            .or(serializer(None))
            .map(|setting| Arc::clone(&setting.value.1));
        if let Some(subscriber) = self.settings.topics.get(&*reference.name) {
            let serializer = transport_builder.serializer.clone();
            transport_builder.role =
                Role::Topic(subscriber.clone().map(|it| Subscriber { serializer, ..it }));
        }
        let opened = if self.settings.test_mode.is_some() {
            transport_builder.open_in_memory()
        } else {
            transport_builder.open()
        };
        match opened {
            Ok(endpoint) => self.opened.push((endpoint, reference)),
            Err(errors) => {
                let source =
                    source.map(|variable| format!(" (from `{variable}`)")).unwrap_or_default();
                for why in errors {
                    faults.add(reference.site, format!("{kind} `{shown}`{source}: {why}"));
                }
            }
        }
    }

    fn open_for_workflow(&mut self, site: Site, workflow: &'static str, faults: &mut Faults) {
        let name = format!("workflow:{workflow}");
        if self.tried.contains(&name) {
            let is_repeat = |(it, _): &(Endpoint, _)| {
                it.queue.as_ref().is_some_and(|it| it.settings.workflow == Some(workflow))
            };
            if !self.opened.iter().any(is_repeat) {
                faults.add(site, format!("`{name}` is the name of this workflow's own queue; give the transport another"));
            }
            return;
        }
        self.tried.push(name.clone());
        let (dsn, inherited) = match self.settings.test_mode {
            Some(_) => ("in-memory://".to_owned(), Vec::new()),
            None => self.workflow_dsn(&name),
        };
        let own = self
            .settings
            .options
            .iter()
            .filter(|set| set.value.0 == name)
            .flat_map(|set| set.value.1.0.clone());
        let options = [inherited, self.settings.workflow_options.0.clone(), own.collect()].concat();
        let mut builder = TransportBuilder::new(&name, &dsn, self.settings.build_context);
        builder.role = Role::Workflow(workflow);
        builder.overrides = TransportOptions(options)
            .set("layout", "native")
            .set("table_name", WORKFLOW_TABLE)
            .set("queue_name", workflow);
        let is_sql = Dsn::parse(&dsn).is_ok_and(|dsn| {
            ["sqlite", "postgres", "mysql", "doctrine", "in-memory"]
                .contains(&schemes::built_in(&dsn.scheme, std::iter::empty()).unwrap_or_default())
        });
        match if self.settings.test_mode.is_some() { builder.open_in_memory() } else { builder.open() } {
            _ if !is_sql => faults.add(site, format!("the workflow `{workflow}` needs a database, and the app's transports are on a broker; add `.database(pool)`")),
            Ok(endpoint) => self.opened.push((endpoint, TransportRef { name, site, is_included: true })),
            Err(errors) => errors.iter().for_each(|why| faults.add(site, format!("the options of the workflow `{workflow}`: {why}"))),
        }
    }

    /// Opens the failure transports of all open transports, and theirs in turn. Returns their
    /// names.
    fn open_failure_transports(&mut self, faults: &mut Faults) -> Vec<String> {
        let mut stores = Vec::new();
        let mut index = 0;
        while let Some((endpoint, reference)) = self.opened.get(index) {
            index += 1;
            let Some(name) =
                endpoint.queue.as_ref().and_then(|queue| queue.settings.failure_transport.clone())
            else {
                continue;
            };
            if endpoint.queue.as_ref().is_some_and(|queue| queue.settings.fails_into_database) {
                self.in_database.push(name.clone());
            }
            let owner = reference.name.clone();
            let site = reference.site;
            self.open(TransportRef { name: name.clone(), site, is_included: true }, faults);
            let why_not = |store: &Endpoint| match store.queue {
                None => Some("which is `sync://`; name one with a queue"),
                Some(_) => store.capabilities.drops_messages,
            };
            let store = self.opened.iter().find(|(store, _)| *store.name == name);
            if let Some(why) = store.and_then(|(store, _)| why_not(store)) {
                faults.add(
                    site,
                    format!("transport `{owner}` cannot keep its failures in `{name}`, {why}"),
                );
            }
            stores.push(name);
        }
        stores
    }

    /// Reports options for unknown transports, and transports that share a queue. Logs which
    /// transports use the default SQLite file.
    fn check(&self, faults: &mut Faults) {
        for Located { site, value: (name, _) } in
            self.settings.options.iter().filter(|set| !self.tried.contains(&set.value.0))
        {
            let hint = suggest(name, self.tried.iter().map(String::as_str));
            faults.add(
                *site,
                format!(
                    "there are options for `{}`, which is not a transport of the app; {hint}",
                    printable(name)
                ),
            );
        }
        for (index, (endpoint, reference)) in self.opened.iter().enumerate() {
            let is_shared = |identity: &String| endpoint.capabilities.identities.contains(identity);
            if let Some((duplicate, _)) = self.opened[..index]
                .iter()
                .find(|(other, _)| other.capabilities.identities.iter().any(is_shared))
            {
                let text = format!(
                    "transports `{}` and `{}` are the very same queue, and would take each other's messages; give each its own `queue_name`",
                    duplicate.name, endpoint.name
                );
                faults.add(reference.site, text);
            }
        }
        if !self.in_default_file.is_empty() {
            tracing::info!(
                target: LOG,
                "no DSN is set for {}, so messages wait in the SQLite file `cqrs.db` in the working directory; set `{DSN_VARIABLE}` to choose",
                quoted(&self.in_default_file)
            );
        }
    }
}

/// Finds the transport that a builder method names. Reports a fault if it is unknown or has no
/// queue.
pub(super) fn named<'a>(
    transports: &'a [Endpoint],
    name: &str,
    site: Site,
    faults: &mut Faults,
) -> Option<&'a Endpoint> {
    let with_queues = || transports.iter().filter(|transport| transport.queue.is_some());
    let found = with_queues().find(|transport| *transport.name == *name);
    if found.is_none() {
        let hint = suggest(name, with_queues().map(|transport| &*transport.name));
        faults.add(
            site,
            format!(
                "the app has no transport with a queue that is called `{}`; {hint}",
                printable(name)
            ),
        );
    }
    found
}
