//! Picks the back end for a DSN. Nothing connects until it is first used.

use std::sync::Arc;

use super::dsn::Dsn;
use super::memory::Memory;
use super::options::Reader;
use super::{Board, Queue, Settings, SharedState, Transport, TransportOptions};
use crate::message::text::suggest;

/// Each back end's own name, which is also its feature, whether that is on, and its other spellings.
const SCHEMES: [(&str, bool, &[&str]); 6] = [
    ("sqlite", cfg!(feature = "sqlite"), &[]),
    ("postgres", cfg!(feature = "postgres"), &["postgresql", "pgsql"]),
    ("mysql", cfg!(feature = "mysql"), &["mariadb"]),
    ("doctrine", cfg!(feature = "_sql"), &[]),
    ("in-memory", true, &[]),
    ("sync", true, &[]),
];

/// A named transport of an app.
pub(crate) struct Endpoint {
    pub(crate) name: Arc<str>,
    /// The DSN without secrets.
    pub(crate) shown: String,
    /// `None` for `sync://`, which handles a message on the spot.
    pub(crate) queue: Option<Arc<Queue>>,
    /// Equal for two transports that would take each other's messages.
    pub(crate) identity: Option<String>,
    /// Its back end's place for shared state.
    pub(crate) board: Option<Arc<dyn Board>>,
    /// Whether a worker that names no transports takes from this one.
    pub(crate) is_consumed: bool,
    /// Whether it is another's `failure_transport`.
    pub(crate) holds_failures: bool,
}

impl Endpoint {
    pub(crate) fn shared_state(&self) -> Option<SharedState> {
        Some(SharedState {
            transport: Some(Arc::clone(&self.name)),
            board: self.board.clone()?,
            does_io: self.queue.as_ref()?.backend.does_io(),
        })
    }
}

pub(super) struct Backend {
    pub(super) transport: Arc<dyn Transport>,
    pub(super) board: Option<Arc<dyn Board>>,
    pub(super) identity: Option<String>,
}

/// The app's pools, by the names that `doctrine://` gives them.
#[derive(Default)]
pub(crate) struct Pools(
    #[cfg(feature = "_sql")] pub(crate) std::collections::BTreeMap<String, super::sql::Source>,
);

/// What a transport is made from. Options are read from `defaults`, the DSN and `overrides`, and the
/// last wins.
pub(crate) struct Recipe<'a> {
    pub(crate) name: &'a str,
    pub(crate) defaults: &'a TransportOptions,
    pub(crate) dsn: &'a str,
    pub(crate) overrides: &'a TransportOptions,
    pub(crate) pools: &'a Pools,
}

impl Recipe<'_> {
    fn options(&self, dsn: &Dsn) -> Result<Reader, Vec<String>> {
        let own: Vec<(String, String)> = dsn.options().map_err(|fault| vec![fault])?;
        Ok(Reader::new([&self.defaults.0[..], &own, &self.overrides.0].concat()))
    }

    /// Fails with all that is wrong with the DSN and the options.
    pub(crate) fn open(&self) -> Result<Endpoint, Vec<String>> {
        let dsn: Dsn = Dsn::parse(self.dsn).map_err(|fault| vec![fault])?;
        let scheme: &str = scheme(&dsn.scheme).map_err(|fault| vec![fault])?;
        let mut options: Reader = self.options(&dsn)?;
        #[cfg_attr(not(feature = "_sql"), expect(unused_mut))]
        let mut settings: Settings = Settings::read(self.name, &mut options);
        let backend: Result<Option<Backend>, String> = match scheme {
            #[cfg(feature = "_sql")]
            "sqlite" | "postgres" | "mysql" | "doctrine" => {
                super::sql::open(scheme, &dsn, self.pools, &mut settings, &mut options).map(Some)
            }
            other => {
                // Without effect here, but a DSN can then change its scheme and keep its options.
                options.ignore(&["serialize", "table_name"]);
                Ok((other == "in-memory").then(in_memory))
            }
        };
        let mut faults: Vec<String> = options.finish();
        let backend: Option<Backend> =
            backend.map_err(|fault| faults.insert(0, fault)).ok().flatten();
        if faults.is_empty() {
            Ok(self.endpoint(dsn.redacted(), settings, backend))
        } else {
            Err(faults)
        }
    }

    /// Like [`open`](Self::open), but in memory whatever the DSN says, and without a rate limit. For tests.
    pub(crate) fn open_in_memory(&self) -> Result<Endpoint, Vec<String>> {
        let dsn: Dsn = Dsn::parse(self.dsn).map_err(|fault| vec![fault])?;
        let mut options: Reader = self.options(&dsn)?;
        let settings: Settings =
            Settings { rate_limit: None, ..Settings::read(self.name, &mut options) };
        let backend: Option<Backend> = (dsn.scheme != "sync").then(in_memory);
        let shown: &str = if backend.is_some() { "in-memory://" } else { "sync://" };
        let faults: Vec<String> = options.abandon();
        if faults.is_empty() {
            Ok(self.endpoint(shown.to_owned(), settings, backend))
        } else {
            Err(faults)
        }
    }

    fn endpoint(&self, shown: String, settings: Settings, backend: Option<Backend>) -> Endpoint {
        let name: Arc<str> = self.name.into();
        let (queue, board, identity) =
            backend.map_or((None, None, None), |Backend { transport, board, identity }| {
                (
                    Some(Arc::new(Queue::new(Arc::clone(&name), settings, transport))),
                    board,
                    identity,
                )
            });
        Endpoint { name, shown, queue, identity, board, is_consumed: true, holds_failures: false }
    }
}

fn in_memory() -> Backend {
    let memory: Arc<Memory> = Arc::default();
    Backend { transport: Arc::clone(&memory) as _, board: Some(memory), identity: None }
}

fn scheme(typed: &str) -> Result<&'static str, String> {
    match SCHEMES.iter().find(|(name, _, others)| *name == typed || others.contains(&typed)) {
        Some((name, true, _)) => Ok(name),
        Some(("doctrine", ..)) => {
            Err("`doctrine://` needs the `sqlite`, `postgres` or `mysql` feature of cqrs-core"
                .to_owned())
        }
        Some((name, ..)) => Err(format!(
            "`{typed}://` needs the `{name}` feature of cqrs-core; enable it, or give the transport another DSN"
        )),
        None => Err(format!(
            "there is no back end for the scheme `{typed}`; {}",
            suggest(typed, SCHEMES.map(|(name, ..)| name))
        )),
    }
}
