//! Records what a `TestApp` sends and publishes, and defines [`Sent`] and [`Failed`], on which
//! tests assert.

use std::collections::HashSet;
use std::ops::Deref;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::drain;
use crate::App;
use crate::bus::{AppInner, AppRef, TestRecorder, TestStep};
use crate::message::{Event, MessageType, Stamp, Stamps};
#[cfg(feature = "_sql")]
use crate::transaction::OutboundMessage;
use crate::transport::{Outgoing, Queue, io};

/// A sent message: the transport's name, the message's type, and what the transport was given.
type SentRecord = (Arc<str>, &'static MessageType, Outgoing);

/// A record, with a message id if it was written inside one of the user's own transactions. Such a
/// record counts only once that transaction has committed.
type Entry<T> = (T, Option<String>);

/// The log of sent messages and published events, which the bus writes through [`TestRecorder`].
#[derive(Default)]
pub(super) struct Recorder {
    sent: Mutex<Vec<Entry<SentRecord>>>,
    published: Mutex<Vec<Entry<Arc<dyn Event>>>>,
    remake_app: OnceLock<Box<dyn Fn(AppRef) -> App + Send + Sync>>,
}

impl Recorder {
    pub(super) fn attach(&self, app: &App) {
        self.remake_app.get_or_init(|| Box::new(app.remaker()));
    }

    pub(super) fn all_sent(&self, app: &AppInner) -> Vec<SentRecord> {
        committed(app, &self.sent)
    }

    pub(super) fn all_published(&self, app: &AppInner) -> Vec<Arc<dyn Event>> {
        committed(app, &self.published)
    }

    pub(super) fn clear(&self) {
        self.sent.lock().clear();
        self.published.lock().clear();
    }
}

/// Returns the records in `entries`, except those whose transaction has not committed.
fn committed<T: Clone>(app: &AppInner, entries: &Mutex<Vec<Entry<T>>>) -> Vec<T> {
    let entries = entries.lock().clone();
    let has_transactional = entries.iter().any(|(_, id)| id.is_some());
    let ids = has_transactional.then(|| committed_ids(app)).flatten().unwrap_or_default();
    let counts = |(_, id): &Entry<T>| id.as_ref().is_none_or(|id| ids.contains(id));
    entries.into_iter().filter(counts).map(|(record, _)| record).collect()
}

/// Asks the database for the ids of the messages whose transactions have committed.
///
/// This blocks, because its callers are not `async`. The query runs on the transports' I/O thread.
fn committed_ids(app: &AppInner) -> Option<HashSet<String>> {
    let storage = app.database.clone()?;
    let (sender, receiver) = std::sync::mpsc::channel();
    io::runtime().ok()?.spawn(async move { sender.send(storage.committed_ids().await) });
    receiver.recv().ok()
}

fn record(queue: &Queue, ty: &'static MessageType, message: &Outgoing) -> SentRecord {
    (Arc::clone(&queue.name), ty, message.clone())
}

impl TestRecorder for Recorder {
    fn sent(&self, queue: &Queue, ty: &'static MessageType, message: &Outgoing) {
        self.sent.lock().push((record(queue, ty, message), None));
    }

    fn work(&self, app: &AppRef, until: Option<i64>) -> BoxFuture<'static, TestStep> {
        let Some(app) = self.remake_app.get().map(|remake| remake(app.clone())) else {
            return Box::pin(async { TestStep::Idle });
        };
        // In a task of its own, since the caller may be a handler, whose unit of work it must not join.
        let mut task = JoinSet::new();
        task.spawn(async move { drain::step(&app, until).await });
        Box::pin(async { task.join_all().await.pop().unwrap_or(TestStep::Idle) })
    }

    fn published(&self, event: &Arc<dyn Event>) {
        self.published.lock().push((Arc::clone(event), None));
    }

    #[cfg(feature = "_sql")]
    fn written(&self, sends: &[OutboundMessage], event: Option<Arc<dyn Event>>) {
        let id = |message: &OutboundMessage| {
            message.outgoing.packet.headers.get(crate::codec::header::ID).cloned()
        };
        self.sent.lock().extend(
            sends.iter().map(|message| {
                (record(&message.queue, message.ty, &message.outgoing), id(message))
            }),
        );
        self.published.lock().extend(event.zip(sends.first().map(id)));
    }
}

/// A message that was sent to a transport, decoded as a worker would. It derefs to the message.
#[derive(Debug)]
pub struct Sent<M> {
    pub(super) message: Arc<M>,
    pub(super) transport: Arc<str>,
    pub(super) delay: Duration,
    pub(super) ordering_key: Option<String>,
    pub(super) stamps: Stamps,
}

impl<M> Sent<M> {
    /// Returns the name of the transport.
    pub fn transport(&self) -> &str {
        &self.transport
    }

    /// Returns the message's `Delay`, the time left until its `DelayUntil`, or zero.
    pub fn delay(&self) -> Duration {
        self.delay
    }

    /// Returns the message's ordering key, from its stamp or from `#[as_message]`.
    pub fn ordering_key(&self) -> Option<&str> {
        self.ordering_key.as_deref()
    }

    /// Returns the newest stamp of type `S`. Only stamps that cross transports are available.
    pub fn stamp<S: Stamp>(&self) -> Option<&S> {
        self.stamps.get()
    }
}

impl<M> Deref for Sent<M> {
    type Target = M;

    fn deref(&self) -> &M {
        &self.message
    }
}

/// A message in a failure store (dead-letter queue).
#[derive(Clone, Debug)]
pub struct Failed {
    pub(super) name: String,
    pub(super) transport: String,
    pub(super) attempts: u32,
    pub(super) handler: Option<String>,
    pub(super) error: String,
    pub(super) payload: String,
}

impl Failed {
    /// Returns the message's name on the wire.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns the name of the transport to which the message was sent.
    pub fn transport(&self) -> &str {
        &self.transport
    }

    /// Returns the number of attempts.
    pub fn attempts(&self) -> u32 {
        self.attempts
    }

    /// Returns the handler that failed last, or `None` if the message failed before it reached one.
    pub fn handler(&self) -> Option<&str> {
        self.handler.as_deref()
    }

    /// Returns the last error, followed by its causes.
    pub fn error(&self) -> &str {
        &self.error
    }

    /// Returns the message as JSON.
    pub fn payload(&self) -> &str {
        &self.payload
    }
}
