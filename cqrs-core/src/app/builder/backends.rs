//! The builder's methods for custom transport back ends and serializers.

use std::sync::Arc;

use super::{AppBuilder, Located};
use crate::message::BoxError;
use crate::transport::{Factory, Serializer, Transport, TransportConfig};

/// A serializer, with the name of its transport, or `None` for all transports.
pub(crate) type SerializerSetting = (Option<String>, Arc<dyn Serializer>);

impl AppBuilder {
    /// Lets `factory` create the transports whose DSNs have this scheme. The factory must not
    /// connect yet.
    ///
    /// It overrides a [`transport_factory`](macro@crate::transport_factory) attribute and a
    /// built-in back end for the same scheme.
    #[track_caller]
    pub fn transport_factory<T: Transport, E: Into<BoxError>>(
        mut self,
        scheme: &str,
        factory: impl Fn(&mut TransportConfig<'_>) -> Result<T, E> + Send + Sync + 'static,
    ) -> Self {
        self.factories.push(Located::caller((scheme.to_owned(), Factory::new(factory))));
        self
    }

    /// Sets the serializer of every transport that has none of its own. Default: JSON.
    #[track_caller]
    pub fn serializer(mut self, serializer: impl Serializer) -> Self {
        self.serializers.push(Located::caller((None, Arc::new(serializer))));
        self
    }

    /// Sets the serializer of one transport. Its messages keep that form in a failure transport.
    #[track_caller]
    pub fn serializer_on(mut self, transport: &str, serializer: impl Serializer) -> Self {
        self.serializers.push(Located::caller((Some(transport.to_owned()), Arc::new(serializer))));
        self
    }
}
