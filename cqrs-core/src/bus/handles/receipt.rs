//! What a sender can learn about its message.

use std::sync::Arc;

use crate::message::{Failure, Link, MessageId, Reply};

/// The result of `dispatch_tracked` and `publish_tracked`.
#[derive(Clone, Debug)]
pub struct Receipt<T = ()> {
    id: MessageId,
    transports: Box<[Arc<str>]>,
    is_duplicate: bool,
    output: T,
}

impl<T: 'static> Receipt<T> {
    pub(super) fn new((reply, causation): (Reply, Link)) -> Result<Self, Failure> {
        let transports = reply.transport_names().into();
        let is_duplicate = causation.is_duplicate();
        Ok(Self { id: causation.id(), transports, is_duplicate, output: reply.into_output()? })
    }
}

impl<T> Receipt<T> {
    /// The message's id, as its handler, the logs and the failure store will show it.
    pub fn id(&self) -> MessageId {
        self.id
    }

    /// The transports in which the message waits: none if it was only handled here.
    ///
    /// Inside a handler, it is written to them when the unit of work commits.
    pub fn transports(&self) -> impl ExactSizeIterator<Item = &str> {
        self.transports.iter().map(|name| &**name)
    }

    /// Whether [`Deduplicate`](crate::Deduplicate) dropped it, since another waits in its place.
    ///
    /// That is decided at the commit, so inside a handler this is always false.
    pub fn is_duplicate(&self) -> bool {
        self.is_duplicate
    }

    /// What the handler returned.
    pub fn into_output(self) -> T {
        self.output
    }
}
