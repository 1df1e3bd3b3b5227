//! The builder's methods for a program's own back ends and serializers.

use std::sync::Arc;

use super::{AppBuilder, Located};
use crate::message::BoxError;
use crate::transport::{Factory, Serializer, Transport, TransportConfig};

/// A serializer for one transport, or for all.
pub(crate) type SerializerSetting = (Option<String>, Arc<dyn Serializer>);

impl AppBuilder {
    /// Lets `factory` make the transports whose DSNs have this scheme. It must not connect yet.
    ///
    /// It beats a [`transport_factory`](macro@crate::transport_factory) and a built-in back end.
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
