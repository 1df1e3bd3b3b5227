//! Picks the back end for a DSN. Nothing connects until it is first used.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::dsn::Dsn;
use super::local_board::LocalBoard;
use super::memory::Memory;
use super::reader::Reader;
use super::{
    Board, Choice, Factory, Queue, Serializer, Settings, SharedState, Transport, TransportOptions,
    schemes,
};

/// A named transport of an app.
pub(crate) struct Endpoint {
    pub(crate) name: Arc<str>,
    /// The DSN without secrets.
    pub(crate) shown: String,
    /// `None` for `sync://`, which handles a message on the spot.
    pub(crate) queue: Option<Arc<Queue>>,
    pub(crate) details: Details,
    /// Whether it is one of the app's own, and holds no failures. Only those are consumed by default.
    pub(crate) is_consumed: bool,
    /// Whether it is another's `failure_transport`.
    pub(crate) holds_failures: bool,
    /// What its DSN does that its author may not expect.
    pub(crate) warnings: Vec<String>,
}

/// What only some back ends have.
#[derive(Default)]
pub(crate) struct Details {
    /// Two transports that have one of these in common would take each other's messages.
    pub(crate) identities: Vec<String>,
    /// Its place for shared state.
    pub(super) board: Option<Arc<dyn Board>>,
    /// Whether that is not on its own back end, but in a local file.
    pub(crate) lacks_board: bool,
    /// Why it cannot be a failure transport.
    pub(crate) drops_messages: Option<&'static str>,
    /// Its queues, where they are not just the one that its settings name.
    pub(crate) queues: Option<Arc<Choice>>,
    /// The owners of its tables.
    #[cfg(feature = "_sql")]
    pub(crate) databases: Vec<Arc<super::sql::Database>>,
}

impl Endpoint {
    pub(crate) fn shared_state(&self) -> Option<SharedState> {
        Some(SharedState {
            transport: Some(Arc::clone(&self.name)),
            board: self.details.board.clone()?,
            does_io: self.queue.as_ref()?.backend.does_io(),
        })
    }

    /// Their names on the server.
    pub(crate) fn queue_names(&self) -> Vec<&str> {
        match &self.details.queues {
            Some(choice) => choice.all.iter().map(String::as_str).collect(),
            None => self.queue.iter().map(|queue| queue.settings.queue_name.as_str()).collect(),
        }
    }
}

pub(super) struct Backend {
    pub(super) transport: Arc<dyn Transport>,
    pub(super) details: Details,
}

impl Backend {
    pub(super) fn new(transport: Arc<dyn Transport>) -> Self {
        Self { transport, details: Details::default() }
    }

    pub(super) fn known_as(mut self, identity: String) -> Self {
        self.details.identities.push(identity);
        self
    }

    pub(super) fn with_board(mut self, board: Arc<dyn Board>) -> Self {
        self.details.board = Some(board);
        self
    }
}

/// The app's pools, by the names that `doctrine://` gives them.
#[derive(Clone, Default)]
pub(crate) struct Pools(#[cfg(feature = "_sql")] pub(crate) BTreeMap<String, super::sql::Source>);

/// What all of an app's transports can draw on.
#[derive(Default)]
pub(crate) struct Surroundings {
    pub(crate) pools: Pools,
    pub(crate) has_database: bool,
    /// By scheme. They beat the built-in back ends, so that a new one of those breaks no program.
    pub(crate) factories: BTreeMap<String, Factory>,
    pub(crate) defaults: TransportOptions,
}

/// What a transport is made from. Options are read from the defaults, the DSN and `overrides`, and the
/// last wins.
pub(crate) struct Recipe<'a> {
    name: &'a str,
    dsn: &'a str,
    surroundings: &'a Surroundings,
    pub(crate) overrides: TransportOptions,
    pub(crate) serializer: Option<Arc<dyn Serializer>>,
}

impl<'a> Recipe<'a> {
    pub(crate) fn new(name: &'a str, dsn: &'a str, surroundings: &'a Surroundings) -> Self {
        Self { name, dsn, surroundings, overrides: TransportOptions::new(), serializer: None }
    }

    fn read(&self) -> Result<(Dsn, Settings, Reader), Vec<String>> {
        let dsn = Dsn::parse(self.dsn).map_err(|fault| vec![fault])?;
        let own = dsn.options().map_err(|fault| vec![fault])?;
        let mut options =
            Reader::new([&self.surroundings.defaults.0[..], &own, &self.overrides.0].concat());
        let mut settings = Settings::read(self.name, &mut options);
        settings.serializer = self.serializer.clone();
        Ok((dsn, settings, options))
    }

    /// Fails with all that is wrong with the DSN and the options.
    pub(crate) fn open(&self) -> Result<Endpoint, Vec<String>> {
        let (dsn, mut settings, mut options) = self.read()?;
        let factories = &self.surroundings.factories;
        let backend = match factories.get(&dsn.scheme) {
            Some(factory) => factory.open(&dsn, &settings, &mut options).map(Some),
            None => {
                let scheme = schemes::built_in(&dsn.scheme, factories.keys().map(String::as_str));
                self.built_in(
                    scheme.map_err(|fault| vec![fault])?,
                    &dsn,
                    &mut settings,
                    &mut options,
                )
            }
        };
        match backend {
            Ok(backend) => {
                let warnings = options.take_warnings();
                let endpoint =
                    self.endpoint(dsn.redacted(), settings, backend, options.finish())?;
                Ok(Endpoint { warnings, ..endpoint })
            }
            // It may have failed before it took its options, so none counts as unknown.
            Err(fault) => Err([vec![fault], options.abandon()].concat()),
        }
    }

    #[cfg_attr(not(feature = "_text"), expect(unused_variables))]
    fn built_in(
        &self,
        scheme: &str,
        dsn: &Dsn,
        settings: &mut Settings,
        options: &mut Reader,
    ) -> Result<Option<Backend>, String> {
        match scheme {
            #[cfg(feature = "_sql")]
            "sqlite" | "postgres" | "mysql" | "doctrine" => {
                super::sql::open(scheme, dsn, &self.surroundings.pools, settings, options).map(Some)
            }
            #[cfg(feature = "redis")]
            "redis" => super::redis::open(dsn, settings, options).map(Some),
            #[cfg(feature = "amqp")]
            "amqp" => super::amqp::open(dsn, settings, options).map(Some),
            #[cfg(feature = "beanstalkd")]
            "beanstalkd" => super::beanstalkd::open(dsn, settings, options).map(Some),
            #[cfg(feature = "sqs")]
            "sqs" => {
                super::sqs::open(dsn, self.surroundings.has_database, settings, options).map(Some)
            }
            other => {
                // Without effect here, but a DSN can then change its scheme and keep its options.
                options.ignore(&["serialize", "table_name"]);
                Ok((other == "in-memory").then(in_memory))
            }
        }
    }

    /// Like [`open`](Self::open), but in memory whatever the DSN says, and without a rate limit. For tests.
    pub(crate) fn open_in_memory(&self) -> Result<Endpoint, Vec<String>> {
        let (dsn, mut settings, options) = self.read()?;
        settings.rate_limit = None;
        let backend = (dsn.scheme != "sync").then(in_memory);
        let shown = if backend.is_some() { "in-memory://" } else { "sync://" };
        self.endpoint(shown.to_owned(), settings, backend, options.abandon())
    }

    fn endpoint(
        &self,
        shown: String,
        settings: Settings,
        backend: Option<Backend>,
        faults: Vec<String>,
    ) -> Result<Endpoint, Vec<String>> {
        if !faults.is_empty() {
            return Err(faults);
        }
        let name: Arc<str> = self.name.into();
        let open = |Backend { transport, mut details }: Backend| {
            details.lacks_board = details.board.is_none();
            details.board.get_or_insert_with(|| match transport.does_io() {
                true => Arc::new(LocalBoard::new()),
                false => Arc::new(Memory::default()),
            });
            (Some(Arc::new(Queue::new(Arc::clone(&name), settings, transport))), details)
        };
        let (queue, details) = backend.map(open).unwrap_or_default();
        Ok(Endpoint {
            name,
            shown,
            queue,
            details,
            is_consumed: true,
            holds_failures: false,
            warnings: Vec::new(),
        })
    }
}

fn in_memory() -> Backend {
    let memory: Arc<Memory> = Arc::default();
    Backend::new(Arc::clone(&memory) as _).with_board(memory)
}
