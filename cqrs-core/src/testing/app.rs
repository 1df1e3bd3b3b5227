//! [`TestApp`]: an app with in-memory transports, which records what it sends and publishes.

use std::any::Any;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use super::drain;
use super::records::{Failed, Recorder, Sent};
use crate::admin::messages::reader::Reader;
use crate::admin::messages::store::{Store, StoredMessage};
use crate::app::TestMode;
use crate::codec::{self, Limits};
use crate::message::probe::Routable;
use crate::workflows::definition::Workflows;
use crate::{App, AppBuilder, BuildError, Event, Inject, Injector};

/// An [`App`] for one test, isolated from external brokers. It derefs to the `App`.
///
/// - Every transport but `sync://` is in memory, whatever its DSN or the environment says. Retry
///   options still apply, and rate limits do not.
/// - Queued messages go through the real serializer, so tests notice a field that is lost.
/// - Without a database, the event store is in memory, and projections that take `Tx` are left out.
/// - Apps on one database share its tables and its event store, but no messages, keys or schedules.
/// - Waiting for a job's result handles queued messages, and skips time, until that job has ended.
/// - A missing service or handler is an error only for the dispatch that reaches it.
#[derive(Clone)]
pub struct TestApp {
    app: App,
    recorder: Arc<Recorder>,
}

impl TestApp {
    /// Builds the app. Pass the builder that production uses, or a bare `App::builder()`.
    ///
    /// # Errors
    ///
    /// Fails if the configuration is invalid, as [`AppBuilder::build`] does. Missing services and
    /// handlers are not errors here.
    #[track_caller]
    pub fn new(mut builder: AppBuilder) -> Result<Self, BuildError> {
        let recorder = Arc::new(Recorder::default());
        builder.test_mode =
            Some(TestMode { recorder: Some(Arc::clone(&recorder) as _), dsn: "in-memory://" });
        let app = builder.build()?;
        recorder.attach(&app);
        Ok(Self { app, recorder })
    }

    /// Has each workflow replayed from its history after every step, as after a restart at that point.
    ///
    /// If its function then does anything else, as when it reads the clock or a random number, the call that was
    /// handling it panics with the difference.
    #[must_use]
    pub fn replaying_workflows(self) -> Self {
        if let Some(workflows) = Workflows::of(&self.inner) {
            workflows.replay_faults.lock().get_or_insert_default();
        }
        self
    }

    /// Returns the messages of type `M` that were sent to a transport, oldest first, whether or not
    /// they have been handled. Messages from `dispatch_in` and `publish_in` are included once their
    /// transaction has committed.
    ///
    /// # Panics
    ///
    /// Panics if one of the messages cannot be decoded.
    #[track_caller]
    pub fn sent<M: Routable + Send + Sync + 'static>(&self) -> Vec<Sent<M>> {
        let limits = Limits { size: usize::MAX, depth: usize::MAX };
        let mut found = Vec::new();
        for (transport, ty, outgoing) in
            self.recorder.all_sent(&self.inner).iter().filter(|(_, ty, _)| ty.key.is::<M>())
        {
            let queue = self.inner.transport(transport).and_then(|known| known.queue.as_ref());
            let packet = match queue.and_then(|queue| queue.settings.serializer.as_deref()) {
                Some(serializer) => codec::undo_serializer(&outgoing.packet, serializer),
                None => Ok(outgoing.packet.clone()),
            };
            let stamp = |name: &str| self.inner.stamps.get(name).copied();
            let decoded = packet.and_then(|packet| codec::decode(&packet, ty, stamp, limits));
            let (payload, stamps) = decoded.unwrap_or_else(|error| panic!("{error}"));
            let sent = |message| Sent {
                message,
                transport: Arc::clone(transport),
                delay: outgoing.delay,
                ordering_key: outgoing.packet.ordering_key().map(str::to_owned),
                stamps,
            };
            found.extend(payload.into_shared().downcast().map(sent));
        }
        found
    }

    /// Returns the published events of type `E`, oldest first. Events from a unit of work that
    /// rolled back are not included.
    pub fn published<E: Event>(&self) -> Vec<Arc<E>> {
        let all = self.recorder.all_published(&self.inner);
        all.iter()
            .filter_map(|event| (Arc::clone(event) as Arc<dyn Any + Send + Sync>).downcast().ok())
            .collect()
    }

    /// Returns the messages in the failure stores (dead-letter queues).
    pub async fn failed(&self) -> Vec<Failed> {
        let mut all = Vec::new();
        for store in Store::of_failures(&self.inner, None) {
            let mut reader = Reader::new(&self.inner, vec![store], Default::default());
            let mut found = Vec::new();
            while let Some(message) = reader.next().await {
                found.push(message);
            }
            // In the order in which they came into the store's transport.
            found.sort_by_key(|message| message.entry.position.number());
            all.extend(found.iter().map(describe));
        }
        all
    }

    /// Forgets what has been sent and published so far. Queued messages stay queued.
    pub fn clear(&self) {
        self.recorder.clear();
    }

    /// Handles messages one at a time until the queues are empty, and returns how many succeeded.
    ///
    /// This includes the messages that handlers queue along the way. Delays, retry backoffs, and the sleeps and
    /// timeouts of workflows are skipped, in the order in which they would end. Projections catch up too.
    ///
    /// # Panics
    ///
    /// Panics after 100,000 deliveries, as when a job keeps queueing itself, or if a projection is
    /// stuck.
    pub async fn drain(&self) -> u64 {
        drain::drain(&self.app, true).await
    }

    /// Like [`drain`](Self::drain), but handles only the messages and the ticks of schedules that are due.
    ///
    /// # Panics
    ///
    /// As [`drain`](Self::drain) does.
    pub async fn drain_due(&self) -> u64 {
        drain::drain(&self.app, false).await
    }

    /// Moves the app's clock forward, for delays, retries, schedules, workflows, [`Expires`](crate::jobs::Expires) and
    /// the records of jobs. It handles nothing: [`drain_due`](Self::drain_due) does.
    ///
    /// To a schedule, the time looks like downtime. If it spans several ticks, the schedule's option
    /// `missed` says how many are sent.
    pub fn advance(&self, time: Duration) {
        drain::advance(&self.app, time);
    }

    /// Returns a parameter as this app would inject it, such as `Arc<Orders>` or
    /// `Dispatch<Charge>`.
    ///
    /// # Panics
    ///
    /// Panics if the parameter needs a running handler, or a service that has not been built.
    #[track_caller]
    pub fn get<P: Inject>(&self) -> P {
        match (Injector { app: self.inner.clone(), instances: None }).get() {
            Ok(parameter) => parameter,
            Err(error) => panic!("{error}"),
        }
    }
}

fn describe(record: &StoredMessage) -> Failed {
    let last = record.last_error();
    Failed {
        name: record.name().to_owned(),
        transport: record.origin().to_owned(),
        attempts: record.history.attempts,
        handler: last.and_then(|error| error.handler.clone()),
        error: last.map(|error| error.causes.join(": ")).unwrap_or_default(),
        payload: String::from_utf8_lossy(&record.packet().body).into_owned(),
    }
}

impl Deref for TestApp {
    type Target = App;

    fn deref(&self) -> &App {
        &self.app
    }
}

impl fmt::Debug for TestApp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TestApp").finish_non_exhaustive()
    }
}
