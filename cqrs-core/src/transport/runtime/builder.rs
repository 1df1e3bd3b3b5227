//! Builds a transport from its DSN and options. Nothing connects until the transport is first used.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::endpoint::{Backend, Endpoint, Fairness};
use crate::transport::backends::memory::{MemoryTopic, MemoryTransport};
use crate::transport::config::dsn::Dsn;
use crate::transport::config::reader::OptionReader;
use crate::transport::config::schemes;
use crate::transport::shared_state::StateLocation;
use crate::transport::topic::{Subscriber, TopicSettings};
use crate::transport::{Factory, Queue, Serializer, Settings, TransportOptions};

/// The app's pools, by the names that `doctrine://` gives them.
#[derive(Clone, Default)]
pub(crate) struct Pools(#[cfg(feature = "_sql")] pub(crate) BTreeMap<String, crate::db::Source>);

/// What the app provides to each [`TransportBuilder`].
#[derive(Default)]
pub(crate) struct BuildContext {
    pub(crate) pools: Pools,
    pub(crate) has_database: bool,
    /// The program's own back ends, by scheme. They take precedence over the built-in ones, so that
    /// a new built-in scheme breaks no program.
    pub(crate) factories: BTreeMap<String, Factory>,
    pub(crate) defaults: TransportOptions,
}

/// What a transport is for.
pub(crate) enum Role {
    Queue,
    /// It carries the wake-ups of this workflow.
    Workflow(&'static str),
    /// It is a topic, to which the program may subscribe.
    Topic(Option<Subscriber>),
}

/// Builds one transport. Options are read from the app's defaults, the DSN and `overrides`, and the
/// last wins.
pub(crate) struct TransportBuilder<'a> {
    name: &'a str,
    dsn: &'a str,
    context: &'a BuildContext,
    pub(crate) overrides: TransportOptions,
    pub(crate) serializer: Option<Arc<dyn Serializer>>,
    pub(crate) role: Role,
}

impl<'a> TransportBuilder<'a> {
    pub(crate) fn new(name: &'a str, dsn: &'a str, context: &'a BuildContext) -> Self {
        Self {
            name,
            dsn,
            context,
            overrides: TransportOptions::new(),
            serializer: None,
            role: Role::Queue,
        }
    }

    fn read(&self) -> Result<(Dsn, Settings, OptionReader), Vec<String>> {
        let dsn = Dsn::parse(self.dsn).map_err(|fault| vec![fault])?;
        let own = dsn.options().map_err(|fault| vec![fault])?;
        let mut options =
            OptionReader::new([&self.context.defaults.0[..], &own, &self.overrides.0].concat());
        let topic = match &self.role {
            Role::Topic(subscriber) => Some(TopicSettings::read(subscriber.clone(), &mut options)),
            _ => None,
        };
        let mut settings = Settings::read(self.name, &mut options);
        settings.serializer = self.serializer.clone();
        if let Role::Workflow(name) = self.role {
            settings.workflow = Some(name);
            settings.failure_transport = None;
            // Its DSN may be a topic's.
            options.ignore(&["retention", "start"]);
        }
        topic.into_iter().for_each(|topic| settings.set_topic(topic));
        Ok((dsn, settings, options))
    }

    /// Builds the transport. Fails with all errors in the DSN and the options.
    pub(crate) fn open(&self) -> Result<Endpoint, Vec<String>> {
        let (dsn, mut settings, mut options) = self.read()?;
        let factories = &self.context.factories;
        let backend = match factories.get(&dsn.scheme) {
            Some(_) if settings.topic.is_some() => Err(no_topics(&dsn)),
            Some(factory) => factory.open(&dsn, &settings, &mut options).map(Some),
            None => {
                let scheme = schemes::built_in(&dsn.scheme, factories.keys().map(String::as_str));
                let scheme = scheme.map_err(|fault| vec![fault])?;
                let mut backend = self.built_in(scheme, &dsn, &mut settings, &mut options);
                if let Ok(Some(Backend { capabilities, .. })) = &mut backend {
                    capabilities.lists_by_taking = ["amqp", "beanstalkd", "sqs"].contains(&scheme);
                }
                backend
            }
        };
        match backend {
            Ok(backend) => {
                let warnings = options.take_warnings();
                let endpoint =
                    self.endpoint(dsn.redacted(), settings, backend, options.finish())?;
                Ok(Endpoint { warnings, ..endpoint })
            }
            // The back end may have failed before it took its options, so none counts as unknown.
            Err(fault) => Err([vec![fault], options.abandon()].concat()),
        }
    }

    /// Opens a built-in back end. Returns `None` for `sync://`, which has none.
    fn built_in(
        &self,
        scheme: &str,
        dsn: &Dsn,
        settings: &mut Settings,
        options: &mut OptionReader,
    ) -> Result<Option<Backend>, String> {
        match scheme {
            "beanstalkd" | "sqs" | "sync" if settings.topic.is_some() => Err(no_topics(dsn)),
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
                // These have no effect here. Accepting them lets a DSN change its scheme and keep
                // its options.
                options.ignore(&["serialize", "table_name"]);
                Ok((other == "in-memory").then(|| in_memory(dsn.raw_location(), settings)))
            }
        }
    }

    /// Like [`open`](Self::open), but in memory whatever the DSN says, and without rate limits.
    /// For tests.
    pub(crate) fn open_in_memory(&self) -> Result<Endpoint, Vec<String>> {
        let (dsn, mut settings, options) = self.read()?;
        settings.rate_limit = None;
        settings.key_limits.rate = None;
        let has_queue = dsn.scheme != "sync" || settings.topic.is_some();
        let backend = has_queue.then(|| in_memory("", &settings));
        let redacted_dsn = if backend.is_some() { "in-memory://" } else { "sync://" };
        self.endpoint(redacted_dsn.to_owned(), settings, backend, options.abandon())
    }

    fn endpoint(
        &self,
        redacted_dsn: String,
        settings: Settings,
        backend: Option<Backend>,
        mut faults: Vec<String>,
    ) -> Result<Endpoint, Vec<String>> {
        if settings.key_limits.are_set()
            && backend.as_ref().is_some_and(|it| it.capabilities.fairness != Fairness::WithLimits)
        {
            faults.push("its back end cannot keep `concurrency_per_key` or `rate_limit_per_key`; remove the option, or use SQLite, PostgreSQL or MySQL without `layout=symfony`".to_owned());
        }
        if !faults.is_empty() {
            return Err(faults);
        }
        let name: Arc<str> = self.name.into();
        let open = |Backend { transport, inspector, mut capabilities }: Backend| {
            capabilities.lacks_shared_state = capabilities.state_location.is_none();
            capabilities
                .state_location
                .get_or_insert_with(|| StateLocation::fallback(transport.does_io()));
            let queue = Queue::new(Arc::clone(&name), settings, transport, inspector);
            (Some(Arc::new(queue)), capabilities)
        };
        let (queue, capabilities) = backend.map(open).unwrap_or_default();
        Ok(Endpoint {
            name,
            redacted_dsn,
            queue,
            capabilities,
            has_default_dsn: false,
            is_consumed: true,
            holds_failures: false,
            warnings: Vec::new(),
        })
    }
}

fn no_topics(dsn: &Dsn) -> String {
    format!(
        "`{}://` has no topics; give it a DSN on SQLite, PostgreSQL, MySQL, Redis or RabbitMQ, or `in-memory://`",
        dsn.scheme
    )
}

/// Apps share a topic that has a `location`.
fn in_memory(location: &str, settings: &Settings) -> Backend {
    let with_queue = |queue: Arc<MemoryTransport>| {
        let mut backend = Backend::new(Arc::clone(&queue));
        backend.capabilities.withdrawer = Some(Arc::clone(&queue) as _);
        backend.capabilities.memory = Some(queue);
        backend.capabilities.fairness = Fairness::WithLimits;
        backend.with_shared_state(StateLocation::memory())
    };
    let Some(topic) = &settings.topic else {
        return with_queue(Arc::new(MemoryTransport::new(settings.key_limits)));
    };
    let name = &settings.transport;
    let (backend, queue) = MemoryTopic::open(location, name, topic, settings.key_limits);
    with_queue(queue).into_topic(name, topic, backend)
}
