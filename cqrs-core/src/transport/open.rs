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
}

/// A back end, and the identity of its queue.
pub(super) type Backend = (Arc<dyn Transport>, Option<String>);

/// Fails with all that is wrong with the DSN and the options.
pub(crate) fn open(
    name: &str,
    dsn: &str,
    overrides: &TransportOptions,
) -> Result<Endpoint, Vec<String>> {
    let dsn: Dsn = Dsn::parse(dsn).map_err(|fault| vec![fault])?;
    check_scheme(&dsn.scheme).map_err(|fault| vec![fault])?;
    let mut given: Vec<(String, String)> = dsn.options().map_err(|fault| vec![fault])?;
    given.extend(overrides.0.iter().cloned());
    let mut options: Reader = Reader::new(given);
    let settings: Settings = Settings::read(&mut options);

    let backend: Result<Option<Backend>, String> = match dsn.scheme.as_str() {
        #[cfg(feature = "sqlite")]
        "sqlite" => super::sqlite::open(name, &dsn, &settings, &mut options).map(Some),
        other => {
            // Without effect here, but a DSN can then change its scheme and keep its options.
            options.ignore(&["serialize", "queue_name", "table_name"]);
            Ok((other == "in-memory").then(|| (Arc::new(Memory::default()) as _, None)))
        }
    };

    let mut faults: Vec<String> = options.finish();
    let backend: Option<Backend> = backend.map_err(|fault| faults.insert(0, fault)).ok().flatten();
    if !faults.is_empty() {
        return Err(faults);
    }
    let name: Arc<str> = name.into();
    let (backend, identity) = backend.unzip();
    Ok(Endpoint {
        queue: backend.map(|backend| Arc::new(Queue::new(Arc::clone(&name), settings, backend))),
        name,
        shown: dsn.redacted(),
        identity: identity.flatten(),
        is_consumed: true,
    })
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
