//! An app that reaches nothing outside its test.

use std::any::Any;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use super::records::{Failed, Recorder, Sent};
use crate::admin::failure_store::{FailedMessage, FailureStoreReader};
use crate::app::Rehearsal;
use crate::codec::{self, Limits};
use crate::message::probe::Routable;
use crate::transport::MemoryTransport;
use crate::{App, AppBuilder, BuildError, Event, Inject, Injector, StopReason};

/// A drain that makes this many deliveries is taken to be endless.
const MAX_DELIVERIES: u64 = 100_000;

/// An [`App`], to which it derefs, for one test.
///
/// - Every transport but `sync://` is in memory, whatever its DSN or the environment says. Retry
///   options still apply, and rate limits do not.
/// - Queued messages go through the real serializer, so a field that does not survive it shows.
/// - Without a database, the event store is in memory, and projections that take `Tx` are left out.
/// - Apps on one database share its tables and its event store, but no messages, keys or schedules.
/// - A missing service or handler is an error only for the dispatch that reaches it.
#[derive(Clone)]
pub struct TestApp {
    app: App,
    recorder: Arc<Recorder>,
}

impl TestApp {
    /// Builds the app. Pass it the builder that production uses, or a bare `App::builder()`.
    #[track_caller]
    pub fn new(mut builder: AppBuilder) -> Result<Self, BuildError> {
        let recorder: Arc<Recorder> = Arc::default();
        builder.rehearsal =
            Some(Rehearsal { recorder: Some(Arc::clone(&recorder) as _), dsn: "in-memory://" });
        Ok(Self { app: builder.build()?, recorder })
    }

    /// The messages of type `M` that have gone to a transport, oldest first, handled or not.
    /// Those of `dispatch_in` and `publish_in` count once their transaction has committed.
    ///
    /// # Panics
    /// If one cannot be read back.
    #[track_caller]
    pub fn sent<M: Routable + Send + Sync + 'static>(&self) -> Vec<Sent<M>> {
        let limits = Limits { size: usize::MAX, depth: usize::MAX };
        let mut found = Vec::new();
        for (transport, ty, outgoing) in
            self.recorder.all_sent(&self.inner).iter().filter(|(_, ty, _)| ty.key.is::<M>())
        {
            let queue = self.inner.transport(transport).and_then(|known| known.queue.as_ref());
            let packet = match queue.and_then(|queue| queue.settings.serializer.as_deref()) {
                Some(serializer) => codec::unwrap(&outgoing.packet, serializer),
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

    /// The events of type `E` that have been published, oldest first. Those of a unit of work that
    /// rolled back are not among them.
    pub fn published<E: Event>(&self) -> Vec<Arc<E>> {
        let all = self.recorder.all_published(&self.inner);
        all.iter()
            .filter_map(|event| (Arc::clone(event) as Arc<dyn Any + Send + Sync>).downcast().ok())
            .collect()
    }

    /// What is in the failure stores.
    pub async fn failed(&self) -> Vec<Failed> {
        let (mut records, mut all) = (FailureStoreReader::new(&self.inner), Vec::new());
        while let Some(page) = records.next_page().await.expect("memory can be read") {
            for record in page {
                let body = record.body().await.expect("memory can be read").unwrap_or_default();
                all.push(describe(&record, &body));
            }
        }
        all
    }

    /// Forgets what has been sent and published so far. Queued messages stay queued.
    pub fn clear(&self) {
        self.recorder.clear();
    }

    /// Handles all queued messages and all that they queue, one at a time, and returns how many
    /// succeeded. Delays and the waits between retries are skipped, in the order in which they end.
    /// Projections catch up too.
    ///
    /// # Panics
    /// After 100,000 deliveries, as when a job queues itself for ever, or if a projection is stuck.
    pub async fn drain(&self) -> u64 {
        let consumed = self.inner.transports.iter().filter(|transport| transport.is_consumed);
        let (names, queues): (Vec<&str>, Vec<&MemoryTransport>) = consumed
            .filter_map(|transport| {
                let memory = (&*transport.queue.as_ref()?.backend as &dyn Any)
                    .downcast_ref::<MemoryTransport>()?;
                Some((&*transport.name, memory))
            })
            .unzip();
        let (mut handled, mut left): (u64, u64) = (0, MAX_DELIVERIES);
        loop {
            self.relay().await;
            let mut worker = self
                .worker()
                .transports(names.iter().copied())
                .concurrency(1)
                .limit(left)
                .until_empty();
            worker.tuning.leaves_delayed = true;
            let report = worker.run().await.unwrap_or_else(|error| panic!("{error}"));
            assert!(
                report.reason() != StopReason::Limit,
                "the queues are not empty after {MAX_DELIVERIES} deliveries"
            );
            handled += report.handled();
            left = left.saturating_sub(report.handled() + report.retried() + report.failed());
            self.relay().await;
            let Some(wait) = queues.iter().filter_map(|queue| queue.next_due()).min() else {
                return handled;
            };
            queues.iter().for_each(|queue| queue.skip(wait));
        }
    }

    /// Moves what transactions of the user's own have put into the outbox on to the queues.
    async fn relay(&self) {
        if let Some(storage) = &self.inner.database {
            storage.relay().await;
        }
    }

    /// A parameter as this app would inject it, such as `Arc<Orders>` or `Dispatch<Charge>`.
    ///
    /// # Panics
    /// If it cannot be made: it needs a running handler, or a service that has not been built.
    #[track_caller]
    pub fn get<P: Inject>(&self) -> P {
        match (Injector { app: self.inner.clone(), instances: None }).get() {
            Ok(parameter) => parameter,
            Err(error) => panic!("{error}"),
        }
    }
}

fn describe(record: &FailedMessage, body: &[u8]) -> Failed {
    let last = record.history.errors.last();
    Failed {
        name: record.name().to_owned(),
        transport: record.origin().to_owned(),
        attempts: record.history.attempts,
        handler: last.and_then(|error| error.handler.clone()),
        error: last.map(|error| error.causes.join(": ")).unwrap_or_default(),
        payload: String::from_utf8_lossy(body).into_owned(),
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
