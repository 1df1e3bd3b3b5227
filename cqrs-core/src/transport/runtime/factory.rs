//! Factories, through which a program adds a back end of its own for a DSN scheme.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use super::endpoint::Backend;
use crate::message::BoxError;
use crate::transport::config::dsn::Dsn;
use crate::transport::config::reader::OptionReader;
use crate::transport::{Settings, Transport, units};

type Make = dyn Fn(&mut TransportConfig<'_>) -> Result<Arc<dyn Transport>, BoxError> + Send + Sync;

/// Makes the transports of one scheme.
#[derive(Clone)]
#[doc(hidden)]
pub struct Factory(Arc<Make>);

impl Factory {
    pub fn new<T: Transport, E: Into<BoxError>>(
        make: impl Fn(&mut TransportConfig<'_>) -> Result<T, E> + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(move |config| Ok(Arc::new(make(config).map_err(Into::into)?))))
    }

    pub(crate) fn open(
        &self,
        dsn: &Dsn,
        settings: &Settings,
        options: &mut OptionReader,
    ) -> Result<Backend, String> {
        let location = dsn.location()?;
        let mut config = TransportConfig { location, settings, options };
        let transport = (self.0)(&mut config).map_err(|error| error.to_string())?;
        Ok(Backend::custom(transport))
    }
}

/// What a [`transport_factory`](macro@crate::transport_factory) makes a transport from.
///
/// An option that the factory does not ask for makes `build()` fail, as does one that cannot be
/// parsed. The options that all transports have, such as `max_retries`, are not the factory's
/// concern.
pub struct TransportConfig<'a> {
    location: String,
    settings: &'a Settings,
    options: &'a mut OptionReader,
}

impl TransportConfig<'_> {
    /// The DSN between its `://` and its `?`, with `%` escapes undone. It may hold a password.
    pub fn location(&self) -> &str {
        &self.location
    }

    /// The option `queue_name`, or else the transport's name. Several queues may share a location.
    pub fn queue_name(&self) -> &str {
        &self.settings.queue_name
    }

    /// Whether the transport may create what it needs on first use.
    pub fn auto_setup(&self) -> bool {
        self.settings.auto_setup
    }

    /// Takes an option from the DSN or from code. Returns `None` if the option is not set, or if it
    /// cannot be parsed, which `build()` then reports.
    pub fn option<T: FromStr<Err: fmt::Display>>(&mut self, name: &'static str) -> Option<T> {
        self.options.take(&[name], |text| text.parse().map_err(|why: T::Err| why.to_string()))
    }

    /// Takes an option such as `250ms`. A bare number counts seconds.
    pub fn duration(&mut self, name: &'static str) -> Option<Duration> {
        self.options.take(&[name], |text| units::duration(text, units::SECONDS))
    }
}

impl fmt::Debug for TransportConfig<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TransportConfig")
            .field("queue_name", &self.queue_name())
            .finish_non_exhaustive()
    }
}
