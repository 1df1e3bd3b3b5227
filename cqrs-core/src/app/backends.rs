//! The builder's methods for a program's own back ends and serializers.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::AppBuilder;
use super::builder::At;
use super::error::Faults;
use super::registration::{Item, registrations};
use crate::message::BoxError;
use crate::message::text::printable;
use crate::transport::{Factory, Serializer, Transport, TransportConfig, is_scheme};

/// A serializer for one transport, or for all.
pub(super) type Serializing = (Option<String>, Arc<dyn Serializer>);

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
        self.factories.push(At::caller((scheme.to_owned(), Factory::new(factory))));
        self
    }

    /// Sets the serializer of every transport that has none of its own. Default: JSON.
    #[track_caller]
    pub fn serializer(mut self, serializer: impl Serializer) -> Self {
        self.serializers.push(At::caller((None, Arc::new(serializer))));
        self
    }

    /// Sets the serializer of one transport. Its messages keep that form in a failure transport.
    #[track_caller]
    pub fn serializer_on(mut self, transport: &str, serializer: impl Serializer) -> Self {
        self.serializers.push(At::caller((Some(transport.to_owned()), Arc::new(serializer))));
        self
    }
}

/// By scheme: those of the attributes, and over them those of the builder.
pub(super) fn factories(
    given: &[At<(String, Factory)>],
    faults: &mut Faults,
) -> BTreeMap<String, Factory> {
    let registered =
        registrations().into_iter().filter_map(|registration| match registration.item {
            Item::Transport(scheme, make) => {
                Some(At { site: registration.site, value: (scheme.to_owned(), make()) })
            }
            _ => None,
        });
    let is_replaced =
        |scheme: &str| given.iter().any(|own| own.value.0.eq_ignore_ascii_case(scheme));
    let registered: Vec<At<(String, Factory)>> =
        registered.filter(|one| !is_replaced(&one.value.0)).collect();
    let mut all = BTreeMap::new();
    for factory @ At { site, value: (scheme, _) } in registered.iter().chain(given) {
        let shown = printable(scheme);
        if !is_scheme(scheme) {
            faults.add(
                *site,
                format!("`{shown}` cannot be a scheme; use a word without `://`, such as `kafka`"),
            );
        } else if let Some(first) = all.insert(scheme.to_ascii_lowercase(), factory) {
            faults.add(
                *site,
                format!("the scheme `{shown}` has a factory already, at {}; keep one", first.site),
            );
        }
    }
    all.into_iter().map(|(scheme, factory)| (scheme, factory.value.1.clone())).collect()
}
