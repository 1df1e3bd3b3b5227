//! Topics, which give each subscribing service its own copy of an event.
//!
//! A subscription is an ordinary queue, so it has the leases, retries and failure store of any
//! transport. A [`TopicBackend`] only gets the events there. Where it keeps a log, a publisher
//! appends to that once, and each subscription's workers copy from it in batches. RabbitMQ and
//! memory copy an event as it is published.
//!
//! To the rest of the toolkit, a [`Topic`] is a transport that sends by publishing, and receives from
//! this service's subscription.

mod backend;
mod inspect;
mod refill;
mod settings;
mod transport;

pub(crate) use backend::{Copied, TopicBackend};
pub(crate) use settings::{Subscriber, TopicSettings, check_service_name, subscription_name};
pub(crate) use transport::Topic;
