//! Finds a DSN for each transport that the app names, and opens them.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::sync::Arc;

use crate::LOG;
use crate::app::builder::{At, Serializing};
use crate::app::error::Faults;
use crate::message::text::{nearest, printable, quoted, suggest};
use crate::registry::Site;
use crate::transport::{BuildContext, Endpoint, LOCAL_FILE, TransportBuilder, TransportOptions};

const VARIABLE: &str = "CQRS_TRANSPORT";

/// A mention of a transport's name.
#[derive(Clone)]
pub(super) struct Wanted {
    pub(super) name: String,
    pub(super) site: Site,
    /// False if only a message outside `only_modules` names it.
    pub(super) is_ours: bool,
}

/// What the builder says about transports.
pub(super) struct Given<'a> {
    pub(super) dsns: &'a [At<(String, String)>],
    pub(super) options: &'a [At<(String, TransportOptions)>],
    pub(super) serializers: &'a [At<Serializing>],
    pub(super) build_context: &'a BuildContext,
    /// In an app for tests, the DSN that replaces the environment.
    pub(super) test_mode: Option<&'static str>,
}

struct Opener<'a> {
    given: Given<'a>,
    variables: BTreeMap<String, OsString>,
    opened: Vec<(Endpoint, Wanted)>,
    tried: Vec<String>,
    in_last_resort: Vec<String>,
    /// Failure transports that a back end has asked to have in the app's database.
    in_database: Vec<String>,
}

/// The app's own transports come first, and their number is returned with them.
pub(super) fn open(
    given: Given<'_>,
    wanted: &[Wanted],
    build: Site,
    faults: &mut Faults,
) -> (Vec<Endpoint>, usize) {
    let variables =
        std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value)));
    let variables = match given.test_mode {
        Some(dsn) => BTreeMap::from([(VARIABLE.to_owned(), dsn.into())]),
        None => variables
            .filter(|(name, value)| name.starts_with(VARIABLE) && !value.is_empty())
            .collect(),
    };
    let (dsns, options) = (given.dsns, given.options);
    let mut opener = Opener {
        given,
        variables,
        opened: Vec::new(),
        tried: Vec::new(),
        in_last_resort: Vec::new(),
        in_database: Vec::new(),
    };

    for (at, At { site, value: (name, _) }) in dsns.iter().enumerate() {
        if let Some(first) = dsns[..at].iter().find(|earlier| earlier.value.0 == *name) {
            faults.add(
                *site,
                format!(
                    "transport `{}` has a DSN already, at {}; keep one",
                    printable(name),
                    first.site
                ),
            );
        }
        opener.open(Wanted { name: name.clone(), site: *site, is_ours: true }, faults);
    }
    for want in wanted.iter().filter(|want| want.is_ours) {
        opener.open(want.clone(), faults);
    }
    for At { site, value: (name, _) } in options
        .iter()
        .filter(|set| opener.variables.contains_key(&variable(&set.value.0)))
        .collect::<Vec<_>>()
    {
        opener.open(Wanted { name: name.clone(), site: *site, is_ours: true }, faults);
    }
    let mut stores = opener.open_failure_transports(faults);
    // One that only the environment names is there for `Via`.
    for name in opener.named_by_environment() {
        let mut known = opener.tried.iter().chain(wanted.iter().map(|want| &want.name));
        if !known.any(|known| variable(known) == variable(&name)) {
            opener.open(Wanted { name, site: build, is_ours: true }, faults);
        }
    }
    stores.extend(opener.open_failure_transports(faults));
    opener.check(faults);

    for (endpoint, want) in &opener.opened {
        for warning in &endpoint.warnings {
            faults.warn(want.site, format!("transport `{}`: {warning}", endpoint.name));
        }
    }

    let ours = opener.opened.len();
    for want in wanted {
        opener.open(want.clone(), &mut Faults::default());
    }
    for want in wanted.iter().filter(|want| want.is_ours && stores.contains(&want.name)) {
        let text = format!(
            "`{}` is a failure transport, so a worker for it would run failed messages again; use another here",
            printable(&want.name)
        );
        faults.add(want.site, text);
    }
    let endpoints = opener.opened.into_iter().map(|(endpoint, want)| {
        let holds_failures = stores.contains(&want.name);
        Endpoint { holds_failures, is_consumed: want.is_ours && !holds_failures, ..endpoint }
    });
    (endpoints.collect(), ours)
}

fn variable(name: &str) -> String {
    format!(
        "{VARIABLE}_{}",
        name.to_ascii_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_")
    )
}

impl Opener<'_> {
    fn named_by_environment(&self) -> Vec<String> {
        let suffixes =
            self.variables.keys().filter_map(|name| name.strip_prefix(VARIABLE)?.strip_prefix('_'));
        suffixes.filter(|suffix| !suffix.is_empty()).map(str::to_ascii_lowercase).collect()
    }

    /// The DSN, and the variable that it came from.
    fn dsn(&mut self, name: &str) -> Result<(String, Option<String>), String> {
        if let Some(given) = self.given.dsns.iter().find(|given| given.value.0 == name) {
            return Ok((given.value.1.clone(), None));
        }
        let own = variable(name);
        let for_all = self.variables.get_key_value(VARIABLE);
        let for_all = for_all.filter(|_| !self.in_database.iter().any(|store| store == name));
        if let Some((source, value)) = self.variables.get_key_value(&own).or(for_all) {
            let dsn =
                value.to_str().ok_or_else(|| format!("cannot be read: `{source}` is not UTF-8"))?;
            return Ok((dsn.to_owned(), Some(source.clone())));
        }
        if self.given.build_context.has_database {
            return Ok(("doctrine://default".to_owned(), None));
        }
        let mut named = self.named_by_environment();
        named.extend(self.given.dsns.iter().map(|given| given.value.0.clone()));
        if named.is_empty() {
            self.in_last_resort.push(name.to_owned());
            return Ok((format!("sqlite://{LOCAL_FILE}"), None));
        }
        let near = nearest(name, named.iter().map(String::as_str))
            .map(|near| format!("did you mean `{near}`? If not, "))
            .unwrap_or_default();
        Err(format!(
            "has no DSN, while others have; {near}add `.transport({name:?}, dsn)` or set `{own}`"
        ))
    }

    fn open(&mut self, want: Wanted, faults: &mut Faults) {
        if self.tried.contains(&want.name) {
            return;
        }
        self.tried.push(want.name.clone());
        let shown = printable(&want.name);
        if want.name.trim().is_empty() || shown != want.name {
            return faults.add(
                want.site,
                format!("`{shown}` cannot be a transport's name; use a word, such as `async`"),
            );
        }
        let (dsn, source) = match self.dsn(&want.name) {
            Ok(found) => found,
            Err(why) => return faults.add(want.site, format!("transport `{shown}` {why}")),
        };
        let sets = self.given.options.iter().filter(|set| set.value.0 == want.name);
        let mut transport_builder =
            TransportBuilder::new(&want.name, &dsn, self.given.build_context);
        transport_builder.overrides =
            TransportOptions(sets.flat_map(|set| set.value.1.0.clone()).collect());
        let serializer = |name: Option<&str>| {
            self.given.serializers.iter().rfind(|given| given.value.0.as_deref() == name)
        };
        transport_builder.serializer = serializer(Some(&want.name))
            .or(serializer(None))
            .map(|given| Arc::clone(&given.value.1));
        match if self.given.test_mode.is_some() {
            transport_builder.open_in_memory()
        } else {
            transport_builder.open()
        } {
            Ok(endpoint) => self.opened.push((endpoint, want)),
            Err(all) => {
                let source =
                    source.map(|variable| format!(" (from `{variable}`)")).unwrap_or_default();
                all.iter().for_each(|why| {
                    faults.add(want.site, format!("transport `{shown}`{source}: {why}"))
                });
            }
        }
    }

    /// Opens those that the open transports name, and those that these name. Returns their names.
    fn open_failure_transports(&mut self, faults: &mut Faults) -> Vec<String> {
        let mut stores = Vec::new();
        let mut at = 0;
        while let Some((endpoint, want)) = self.opened.get(at) {
            at += 1;
            let Some(name) =
                endpoint.queue.as_ref().and_then(|queue| queue.settings.failure_transport.clone())
            else {
                continue;
            };
            if endpoint.queue.as_ref().is_some_and(|queue| queue.settings.fails_into_database) {
                self.in_database.push(name.clone());
            }
            let (owner, site) = (want.name.clone(), want.site);
            self.open(Wanted { name: name.clone(), site, is_ours: true }, faults);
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

    fn check(&self, faults: &mut Faults) {
        for At { site, value: (name, _) } in
            self.given.options.iter().filter(|set| !self.tried.contains(&set.value.0))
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
        for (at, (endpoint, want)) in self.opened.iter().enumerate() {
            let is_ours = |identity: &String| endpoint.capabilities.identities.contains(identity);
            if let Some((twin, _)) = self.opened[..at]
                .iter()
                .find(|(other, _)| other.capabilities.identities.iter().any(is_ours))
            {
                let text = format!(
                    "transports `{}` and `{}` are the very same queue, and would take each other's messages; give each its own `queue_name`",
                    twin.name, endpoint.name
                );
                faults.add(want.site, text);
            }
        }
        if !self.in_last_resort.is_empty() {
            tracing::info!(
                target: LOG,
                "no DSN is set for {}, so messages wait in the SQLite file `cqrs.db` in the working directory; set `{VARIABLE}` to choose",
                quoted(&self.in_last_resort)
            );
        }
    }
}

/// The transport with a queue that a builder method names.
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
