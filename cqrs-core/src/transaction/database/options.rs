//! [`DatabaseOptions`], which `AppBuilder::database_options` takes.

use std::time::Duration;

const DEFAULT_INBOX_RETENTION: Duration = Duration::from_secs(7 * 24 * 60 * 60);

/// Options for the toolkit's tables in the app's database.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct DatabaseOptions {
    pub(super) auto_setup: Option<bool>,
    pub(super) inbox_retention: Duration,
}

impl Default for DatabaseOptions {
    fn default() -> Self {
        Self { auto_setup: None, inbox_retention: DEFAULT_INBOX_RETENTION }
    }
}

impl DatabaseOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether the tables of the outbox, the inbox, the shared state and the event store are created on first use.
    ///
    /// Default: true, unless a transport in this database has `auto_setup=false`.
    pub fn auto_setup(mut self, enabled: bool) -> Self {
        self.auto_setup = Some(enabled);
        self
    }

    /// How long the inbox remembers a handled message. A duplicate that arrives later is handled
    /// again. Default: 7 days.
    pub fn inbox_retention(mut self, time: Duration) -> Self {
        self.inbox_retention = time;
        self
    }
}
