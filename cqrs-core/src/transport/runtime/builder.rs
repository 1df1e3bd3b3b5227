//! Picks the back end for a DSN. Nothing connects until it is first used.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::endpoint::{Backend, Endpoint};
use crate::transport::backends::memory::MemoryTransport;
use crate::transport::config::dsn::Dsn;
use crate::transport::config::reader::OptionReader;
use crate::transport::config::schemes;
use crate::transport::shared_state::StateLocation;
use crate::transport::{Factory, Queue, Serializer, Settings, TransportOptions};

/// The app's pools, by the names that `doctrine://` gives them.
#[derive(Clone, Default)]
pub(crate) struct Pools(#[cfg(feature = "_sql")] pub(crate) BTreeMap<String, crate::db::Source>);

/// What all of an app's transports can draw on.
#[derive(Default)]
pub(crate) struct BuildContext {
    pub(crate) pools: Pools,
    pub(crate) has_database: bool,
    /// By scheme. They beat the built-in back ends, so that a new one of those breaks no program.
    pub(crate) factories: BTreeMap<String, Factory>,
    pub(crate) defaults: TransportOptions,
}

/// What a transport is made from. Options are read from the defaults, the DSN and `overrides`, and the
/// last wins.
pub(crate) struct TransportBuilder<'a> {
    name: &'a str,
    dsn: &'a str,
    context: &'a BuildContext,
    pub(crate) overrides: TransportOptions,
    pub(crate) serializer: Option<Arc<dyn Serializer>>,
}

impl<'a> TransportBuilder<'a> {
    pub(crate) fn new(name: &'a str, dsn: &'a str, context: &'a BuildContext) -> Self {
        Self { name, dsn, context, overrides: TransportOptions::new(), serializer: None }
    }

    fn read(&self) -> Result<(Dsn, Settings, OptionReader), Vec<String>> {
        let dsn = Dsn::parse(self.dsn).map_err(|fault| vec![fault])?;
        let own = dsn.options().map_err(|fault| vec![fault])?;
        let mut options =
            OptionReader::new([&self.context.defaults.0[..], &own, &self.overrides.0].concat());
        let mut settings = Settings::read(self.name, &mut options);
        settings.serializer = self.serializer.clone();
        Ok((dsn, settings, options))
    }

    /// Fails with all that is wrong with the DSN and the options.
    pub(crate) fn open(&self) -> Result<Endpoint, Vec<String>> {
        let (dsn, mut settings, mut options) = self.read()?;
        let factories = &self.context.factories;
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
        options: &mut OptionReader,
    ) -> Result<Option<Backend>, String> {
        match scheme {
            #[cfg(feature = "_sql")]
            "sqlite" | "postgres" | "mysql" | "doctrine" => {
                crate::transport::sql::open(scheme, dsn, &self.context.pools, settings, options)
                    .map(Some)
            }
            #[cfg(feature = "redis")]
            "redis" => crate::transport::backends::redis::open(dsn, settings, options).map(Some),
            #[cfg(feature = "amqp")]
            "amqp" => crate::transport::backends::amqp::open(dsn, settings, options).map(Some),
            #[cfg(feature = "beanstalkd")]
            "beanstalkd" => {
                crate::transport::backends::beanstalkd::open(dsn, settings, options).map(Some)
            }
            #[cfg(feature = "sqs")]
            "sqs" => crate::transport::backends::sqs::open(
                dsn,
                self.context.has_database,
                settings,
                options,
            )
            .map(Some),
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
        let redacted_dsn = if backend.is_some() { "in-memory://" } else { "sync://" };
        self.endpoint(redacted_dsn.to_owned(), settings, backend, options.abandon())
    }

    fn endpoint(
        &self,
        redacted_dsn: String,
        settings: Settings,
        backend: Option<Backend>,
        faults: Vec<String>,
    ) -> Result<Endpoint, Vec<String>> {
        if !faults.is_empty() {
            return Err(faults);
        }
        let name: Arc<str> = self.name.into();
        let open = |Backend { transport, mut capabilities }: Backend| {
            capabilities.lacks_shared_state = capabilities.state_location.is_none();
            capabilities
                .state_location
                .get_or_insert_with(|| StateLocation::fallback(transport.does_io()));
            (Some(Arc::new(Queue::new(Arc::clone(&name), settings, transport))), capabilities)
        };
        let (queue, capabilities) = backend.map(open).unwrap_or_default();
        Ok(Endpoint {
            name,
            redacted_dsn,
            queue,
            capabilities,
            is_consumed: true,
            holds_failures: false,
            warnings: Vec::new(),
        })
    }
}

fn in_memory() -> Backend {
    Backend::new(Arc::new(MemoryTransport::default())).with_shared_state(StateLocation::memory())
}
