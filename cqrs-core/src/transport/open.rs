//! Picks the back end for a DSN. Nothing connects until it is first used.

use std::sync::Arc;

use super::dsn::Dsn;
use super::memory::Memory;
use super::options::Reader;
use super::{Queue, Settings, Transport, TransportOptions};
use crate::message::text::suggest;

const SCHEMES: [&str; 3] = ["sqlite", "in-memory", "sync"];

/// A named transport of an app.
pub(crate) struct Endpoint {
    pub(crate) name: Arc<str>,
    /// The DSN without secrets.
    pub(crate) shown: String,
    /// `None` for `sync://`, which handles a message on the spot.
    pub(crate) queue: Option<Arc<Queue>>,
    /// Equal for two transports that would take each other's messages.
    pub(crate) identity: Option<String>,
    /// Whether a worker that names no transports takes from this one.
    pub(crate) is_consumed: bool,
    /// Whether it is another's `failure_transport`.
    pub(crate) holds_failures: bool,
}

/// A back end, and the identity of its queue.
pub(super) type Backend = (Arc<dyn Transport>, Option<String>);

/// Options are read from `defaults`, the DSN and `overrides`, and the last wins.
fn reader(
    defaults: &TransportOptions,
    dsn: &Dsn,
    overrides: &TransportOptions,
) -> Result<Reader, Vec<String>> {
    let own: Vec<(String, String)> = dsn.options().map_err(|fault| vec![fault])?;
    Ok(Reader::new([&defaults.0[..], &own, &overrides.0].concat()))
}

/// Fails with all that is wrong with the DSN and the options.
pub(crate) fn open(
    name: &str,
    defaults: &TransportOptions,
    dsn: &str,
    overrides: &TransportOptions,
) -> Result<Endpoint, Vec<String>> {
    let dsn: Dsn = Dsn::parse(dsn).map_err(|fault| vec![fault])?;
    check_scheme(&dsn.scheme).map_err(|fault| vec![fault])?;
    let mut options: Reader = reader(defaults, &dsn, overrides)?;
    let settings: Settings = Settings::read(name, &mut options);

    let backend: Result<Option<Backend>, String> = match dsn.scheme.as_str() {
        #[cfg(feature = "sqlite")]
        "sqlite" => super::sqlite::open(&dsn, &settings, &mut options).map(Some),
        other => {
            // Without effect here, but a DSN can then change its scheme and keep its options.
            options.ignore(&["serialize", "table_name"]);
            Ok((other == "in-memory").then(in_memory))
        }
    };

    let mut faults: Vec<String> = options.finish();
    let backend: Option<Backend> = backend.map_err(|fault| faults.insert(0, fault)).ok().flatten();
    if faults.is_empty() {
        Ok(Endpoint::new(name, dsn.redacted(), settings, backend))
    } else {
        Err(faults)
    }
}

/// Like [`open`], but in memory whatever the DSN says, and without a rate limit. For tests.
pub(crate) fn open_in_memory(
    name: &str,
    defaults: &TransportOptions,
    dsn: &str,
    overrides: &TransportOptions,
) -> Result<Endpoint, Vec<String>> {
    let dsn: Dsn = Dsn::parse(dsn).map_err(|fault| vec![fault])?;
    let mut options: Reader = reader(defaults, &dsn, overrides)?;
    let settings: Settings = Settings { rate_limit: None, ..Settings::read(name, &mut options) };
    let backend: Option<Backend> = (dsn.scheme != "sync").then(in_memory);
    let shown: &str = if backend.is_some() { "in-memory://" } else { "sync://" };
    let faults: Vec<String> = options.abandon();
    if faults.is_empty() {
        Ok(Endpoint::new(name, shown.to_owned(), settings, backend))
    } else {
        Err(faults)
    }
}

fn in_memory() -> Backend {
    (Arc::new(Memory::default()), None)
}

impl Endpoint {
    fn new(name: &str, shown: String, settings: Settings, backend: Option<Backend>) -> Self {
        let name: Arc<str> = name.into();
        let (backend, identity) = backend.unzip();
        let queue: Option<Arc<Queue>> =
            backend.map(|backend| Arc::new(Queue::new(Arc::clone(&name), settings, backend)));
        Self {
            name,
            shown,
            queue,
            identity: identity.flatten(),
            is_consumed: true,
            holds_failures: false,
        }
    }
}

fn check_scheme(scheme: &str) -> Result<(), String> {
    if scheme == "sqlite" && !cfg!(feature = "sqlite") {
        Err("`sqlite://` needs the `sqlite` feature of cqrs-core; enable it, or give the \
             transport another DSN"
            .to_owned())
    } else if SCHEMES.contains(&scheme) {
        Ok(())
    } else {
        Err(format!("there is no back end for the scheme `{scheme}`; {}", suggest(scheme, SCHEMES)))
    }
}
