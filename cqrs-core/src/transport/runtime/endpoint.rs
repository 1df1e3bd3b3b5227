//! A configured transport, and what its back end offers besides the [`Transport`] trait.

use std::sync::Arc;

use parking_lot::Once;

use super::selection::QueueSelection;
use crate::transport::inspect::{CustomInspector, Inspect};
use crate::transport::shared_state::StateLocation;
use crate::transport::topic::{Topic, TopicBackend, TopicSettings};
use crate::transport::{MemoryTransport, Queue, SharedState, Transport, Withdraw};

/// One of an app's named transports.
pub(crate) struct Endpoint {
    pub(crate) name: Arc<str>,
    /// The DSN without its credentials and options.
    pub(crate) redacted_dsn: String,
    /// Whether it is in the app's database only because nothing has given it a DSN.
    pub(crate) has_default_dsn: bool,
    /// `None` for `sync://`, which handles each message inline.
    pub(crate) queue: Option<Arc<Queue>>,
    pub(crate) capabilities: Capabilities,
    /// Whether workers consume it by default: it is one of the app's own, and no failure transport.
    pub(crate) is_consumed: bool,
    /// Whether it is the `failure_transport` of another transport.
    pub(crate) holds_failures: bool,
    /// Effects of its DSN that the DSN's author may not expect.
    pub(crate) warnings: Vec<String>,
}

/// What only some back ends have.
#[derive(Default)]
pub(crate) struct Capabilities {
    /// Names for the storage that it consumes. Two transports that have one of these in common
    /// would take each other's messages.
    pub(crate) identities: Vec<String>,
    /// Where the transport keeps shared state. `None` for `sync://`.
    pub(crate) state_location: Option<StateLocation>,
    /// Whether the back end has no store for shared state, so that `state_location` is a fallback.
    pub(crate) lacks_shared_state: bool,
    /// Why the back end may drop messages, and therefore cannot be a failure transport.
    pub(crate) drops_messages: Option<&'static str>,
    pub(crate) withdrawer: Option<Arc<dyn Withdraw>>,
    /// Whether its messages can be listed only by taking them, which keeps them from workers.
    pub(crate) lists_by_taking: bool,
    pub(crate) fairness: Fairness,
    /// Logs that a message's fairness key has no effect here.
    pub(crate) unfair_warning: Once,
    /// The queues that it consumes, if they are not just the one that its settings name.
    pub(crate) queues: Option<Arc<QueueSelection>>,
    /// Its queue, if that is in memory.
    pub(crate) memory: Option<Arc<MemoryTransport>>,
    /// The table that takes its messages, if a transaction on that database can write them.
    #[cfg(feature = "_sql")]
    pub(crate) table: Option<Arc<crate::transport::sql::SqlQueue>>,
    /// The databases that hold its tables.
    #[cfg(feature = "_sql")]
    pub(crate) databases: Vec<Arc<crate::db::Database>>,
}

/// What a back end does with fairness keys.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Fairness {
    #[default]
    Ignored,
    /// The server makes the keys take turns, and has no limits for them.
    #[cfg(feature = "sqs")]
    ByServer,
    /// Keys take turns, within the transport's [`KeyLimits`](crate::transport::KeyLimits).
    WithLimits,
}

impl Endpoint {
    /// Its settings as a topic, if it is one.
    pub(crate) fn topic(&self) -> Option<&TopicSettings> {
        self.queue.as_ref()?.settings.topic.as_ref()
    }

    /// The warning for the message `name`, if its fairness key has no effect on this transport.
    pub(crate) fn fairness_warning(&self, name: &str) -> Option<String> {
        (self.queue.is_some() && self.capabilities.fairness == Fairness::Ignored).then(|| format!(
            "`{name}` has a fairness key, and fairness does not apply on transport `{}`; keys take turns on SQLite, PostgreSQL, MySQL and a standard queue of SQS, and in memory",
            self.name
        ))
    }

    /// Why the message `name`, which has a key, cannot go to this transport.
    pub(crate) fn ordering_refusal(&self, name: &str) -> Option<String> {
        let why = match &self.queue {
            Some(queue) => queue.backend.check_ordering().err()?.to_string(),
            None => "`sync://` handles each message at once, side by side; use `in-memory://`"
                .to_owned(),
        };
        Some(format!(
            "`{name}` has an ordering key, which transport `{}` cannot keep to: {why}",
            self.name
        ))
    }

    pub(crate) fn shared_state(&self) -> Option<SharedState> {
        Some(SharedState::on_transport(
            Arc::clone(&self.name),
            self.capabilities.state_location.clone()?,
            self.queue.as_ref()?.backend.does_io(),
        ))
    }

    /// The names that the transport's queues have on the server.
    pub(crate) fn queue_names(&self) -> Vec<&str> {
        match &self.capabilities.queues {
            Some(selection) => selection.all.iter().map(String::as_str).collect(),
            None => self.queue.iter().map(|queue| queue.settings.queue_name.as_str()).collect(),
        }
    }
}

/// What a back end's `open` function returns.
pub(crate) struct Backend {
    pub(crate) transport: Arc<dyn Transport>,
    pub(crate) inspector: Arc<dyn Inspect>,
    pub(crate) capabilities: Capabilities,
}

impl Backend {
    pub(crate) fn new(transport: Arc<impl Transport + Inspect>) -> Self {
        let inspector = Arc::clone(&transport) as _;
        Self { transport, inspector, capabilities: Capabilities::default() }
    }

    /// A user's back end.
    pub(crate) fn custom(transport: Arc<dyn Transport>) -> Self {
        let inspector = Arc::new(CustomInspector::new(Arc::clone(&transport)));
        Self { transport, inspector, capabilities: Capabilities::default() }
    }

    /// Makes this queue the subscription to a topic.
    pub(crate) fn into_topic(
        mut self,
        name: &str,
        settings: &TopicSettings,
        topic: impl TopicBackend + 'static,
    ) -> Self {
        let topic = Topic::new(name, settings, Arc::new(topic), self.transport, self.inspector);
        Self { transport: self.transport, inspector: self.inspector, .. } =
            Self::new(Arc::new(topic));
        self.capabilities.withdrawer = None;
        self.capabilities.drops_messages = Some("which is a topic; name a transport");
        self
    }

    /// Adds one of the [`Capabilities::identities`].
    pub(crate) fn with_identity(mut self, identity: String) -> Self {
        self.capabilities.identities.push(identity);
        self
    }

    pub(crate) fn with_shared_state(mut self, location: StateLocation) -> Self {
        self.capabilities.state_location = Some(location);
        self
    }
}
