//! The builder's methods for topics.

use super::{AppBuilder, Located};

impl AppBuilder {
    /// Names this service, such as `"billing"`, for its subscriptions to [topics](crate::topics). A program that
    /// only publishes needs no name.
    ///
    /// All workers with one name share each event, so they have to have the same subscribers. The name is
    /// stored: under a new one, the service has new subscriptions. It may have up to 64 letters, digits, `-` and `_`.
    #[track_caller]
    pub fn service(mut self, name: &str) -> Self {
        self.service = Some(Located::caller(name.to_owned()));
        self
    }

    /// Gives a [topic](crate::topics) its DSN, such as `.topic("orders", "postgres://db/events")`.
    ///
    /// Without this, the DSN comes from `CQRS_TOPIC_<NAME>`, or else from where a [transport's](Self::transport)
    /// would. Set its options in the DSN, or with [`transport_options`](Self::transport_options).
    #[track_caller]
    pub fn topic(mut self, name: &str, dsn: impl Into<String>) -> Self {
        self.topic_dsns.push(Located::caller((name.to_owned(), dsn.into())));
        self
    }
}
