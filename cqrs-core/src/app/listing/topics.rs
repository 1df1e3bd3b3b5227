//! The part of the debug listing that describes topics.

use serde::Serialize;

use super::{BusView, MessageView, ScheduleView};
use crate::transport::Endpoint;

#[derive(Clone, Debug, Serialize)]
pub(super) struct TopicView {
    pub(super) name: String,
    /// The service, if it has a subscription.
    pub(super) service: Option<String>,
    pub(super) events: Vec<TopicEventView>,
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct TopicEventView {
    pub(super) name: &'static str,
    #[serde(rename = "type")]
    pub(super) path: &'static str,
    /// Whether a handler or a schedule appears to publish it. Any other code may too.
    pub(super) published: bool,
    pub(super) subscribed: bool,
}

impl TopicView {
    /// Returns `None` if the transport is no topic.
    pub(super) fn new(
        transport: &Endpoint,
        buses: &[BusView],
        schedules: &[ScheduleView],
    ) -> Option<Self> {
        let (name, subscriber) = (&*transport.name, transport.topic()?.subscriber.as_ref());
        let messages = || buses.iter().flat_map(|bus| &bus.messages);
        let is_published = |path: &str| {
            let mut handlers = messages()
                .flat_map(|it| it.handlers.iter().chain(&it.failure_handler))
                .chain(schedules.iter().map(|it| &it.function));
            handlers.any(|it| it.sends.contains(&path) || it.mentions.contains(&path))
                || schedules.iter().any(|it| it.path.1 == path)
        };
        let view = |message: &MessageView| {
            let subscribed = subscriber.is_some_and(|it| it.types.contains(message.name));
            let is_own = message.topic == Some(name);
            let published = is_own && is_published(message.path);
            let MessageView { name, path, .. } = *message;
            (is_own || subscribed).then_some(TopicEventView { name, path, published, subscribed })
        };
        let mut events: Vec<_> = messages().filter_map(view).collect();
        events.sort_by_key(|event| event.name);
        events.dedup_by_key(|event| event.name);
        Some(Self {
            name: name.to_owned(),
            service: subscriber.map(|it| it.service.clone()),
            events,
        })
    }
}
