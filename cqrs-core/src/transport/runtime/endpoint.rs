//! A configured transport, and what its back end offers besides the [`Transport`] trait.

use std::sync::Arc;

use crate::transport::{Queue, QueueSelection, SharedState, SharedStateStore, Transport};

/// A named transport of an app.
pub(crate) struct Endpoint {
    pub(crate) name: Arc<str>,
    /// The DSN without secrets.
    pub(crate) redacted_dsn: String,
    /// `None` for `sync://`, which handles a message on the spot.
    pub(crate) queue: Option<Arc<Queue>>,
    pub(crate) capabilities: Capabilities,
    /// Whether it is one of the app's own, and holds no failures. Only those are consumed by default.
    pub(crate) is_consumed: bool,
    /// Whether it is another's `failure_transport`.
    pub(crate) holds_failures: bool,
    /// What its DSN does that its author may not expect.
    pub(crate) warnings: Vec<String>,
}

/// What only some back ends have.
#[derive(Default)]
pub(crate) struct Capabilities {
    /// Two transports that have one of these in common would take each other's messages.
    pub(crate) identities: Vec<String>,
    /// Its place for shared state.
    pub(crate) board: Option<Arc<dyn SharedStateStore>>,
    /// Whether that is not on its own back end, but in a local file.
    pub(crate) lacks_shared_state: bool,
    /// Why it cannot be a failure transport.
    pub(crate) drops_messages: Option<&'static str>,
    /// Its queues, where they are not just the one that its settings name.
    pub(crate) queues: Option<Arc<QueueSelection>>,
    /// The owners of its tables.
    #[cfg(feature = "_sql")]
    pub(crate) databases: Vec<Arc<crate::db::Database>>,
}

impl Endpoint {
    pub(crate) fn shared_state(&self) -> Option<SharedState> {
        Some(SharedState {
            transport: Some(Arc::clone(&self.name)),
            board: self.capabilities.board.clone()?,
            does_io: self.queue.as_ref()?.backend.does_io(),
        })
    }

    /// Their names on the server.
    pub(crate) fn queue_names(&self) -> Vec<&str> {
        match &self.capabilities.queues {
            Some(choice) => choice.all.iter().map(String::as_str).collect(),
            None => self.queue.iter().map(|queue| queue.settings.queue_name.as_str()).collect(),
        }
    }
}

pub(crate) struct Backend {
    pub(crate) transport: Arc<dyn Transport>,
    pub(crate) capabilities: Capabilities,
}

impl Backend {
    pub(crate) fn new(transport: Arc<dyn Transport>) -> Self {
        Self { transport, capabilities: Capabilities::default() }
    }

    pub(crate) fn known_as(mut self, identity: String) -> Self {
        self.capabilities.identities.push(identity);
        self
    }

    pub(crate) fn with_shared_state(mut self, board: Arc<dyn SharedStateStore>) -> Self {
        self.capabilities.board = Some(board);
        self
    }
}
