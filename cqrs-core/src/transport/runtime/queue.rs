//! [`Queue`], the wrapper through which the bus and the workers use a back end.

use std::any::Any;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{Notify, mpsc, oneshot};

use super::io;
use super::io::{catch_panic, interrupted};
use crate::message::{BusError, ErrorKind};
use crate::transport::inspect::Inspect;
use crate::transport::topic::Topic;
use crate::transport::{Outgoing, Settings, Transport, TransportError, TransportErrorKind};

/// The most dispatches that share one round trip.
const MAX_SENDS_PER_BATCH: usize = 1024;

/// One sender's messages, and the channel for its result.
type Request = (Vec<Outgoing>, oneshot::Sender<Result<(), TransportError>>);

/// A named back end with its settings. It batches concurrent sends, and wakes this process's
/// workers when messages arrive.
pub(crate) struct Queue {
    pub(crate) name: Arc<str>,
    pub(crate) settings: Settings,
    pub(crate) backend: Arc<dyn Transport>,
    pub(crate) inspector: Arc<dyn Inspect>,
    arrivals: AtomicU64,
    /// Whether workers are to leave the queue alone, and how often this process has changed that.
    pause: Mutex<(bool, u64)>,
    listeners: Mutex<Vec<Weak<Notify>>>,
    writer: OnceLock<mpsc::UnboundedSender<Request>>,
}

impl Queue {
    pub(crate) fn new(
        name: Arc<str>,
        settings: Settings,
        backend: Arc<dyn Transport>,
        inspector: Arc<dyn Inspect>,
    ) -> Self {
        Self {
            name,
            settings,
            backend,
            inspector,
            arrivals: AtomicU64::new(0),
            pause: Mutex::default(),
            listeners: Mutex::default(),
            writer: OnceLock::new(),
        }
    }

    /// A queue that no DSN describes, and so has the default settings.
    #[cfg(feature = "_sql")]
    pub(crate) fn internal(name: &str, backend: Arc<impl Transport + Inspect>) -> Self {
        let settings = Settings::read(
            name,
            &mut crate::transport::config::reader::OptionReader::new(Vec::new()),
        );
        Self::new(name.into(), settings, Arc::clone(&backend) as _, backend)
    }

    /// Returns once the back end has durably taken the batch.
    pub(crate) async fn send(&self, batch: Vec<Outgoing>) -> Result<(), BusError> {
        self.write(batch).await.map_err(|error| self.send_failed(error))
    }

    /// Like [`send`](Self::send), but returns the back end's own error.
    pub(crate) async fn write(&self, batch: Vec<Outgoing>) -> Result<(), TransportError> {
        self.submit(batch).await?;
        self.notify_workers();
        Ok(())
    }

    pub(crate) fn send_failed(&self, error: TransportError) -> BusError {
        let what = match error.kind() {
            TransportErrorKind::UnknownOutcome => "may have taken the message (outcome unknown)",
            _ => "did not take the message",
        };
        self.failed(what, error)
    }

    async fn submit(&self, batch: Vec<Outgoing>) -> Result<(), TransportError> {
        if !self.backend.does_io() {
            return catch_panic(|| self.backend.send(&batch)).await;
        }
        let writer = match self.writer.get() {
            Some(writer) => writer,
            None => {
                let runtime = io::runtime()?;
                self.writer.get_or_init(|| {
                    let (writer, requests) = mpsc::unbounded_channel();
                    runtime.spawn(write_in_batches(Arc::clone(&self.backend), requests));
                    writer
                })
            }
        };
        let (reply, outcome) = oneshot::channel();
        writer.send((batch, reply)).map_err(|_| interrupted())?;
        outcome.await.map_err(|_| interrupted())?
    }

    /// The runtime on which calls to this back end belong.
    pub(crate) fn runtime(&self) -> Result<Handle, TransportError> {
        if self.backend.does_io() {
            io::runtime()
        } else {
            Handle::try_current().map_err(TransportError::new)
        }
    }

    /// Makes one call to the back end, which runs to its end even if this future is dropped.
    pub(crate) async fn call<T, F>(
        &self,
        call: impl FnOnce(Arc<dyn Transport>) -> F,
    ) -> Result<T, TransportError>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, TransportError>> + Send + 'static,
    {
        let call = call(Arc::clone(&self.backend));
        self.runtime()?.spawn(catch_panic(|| call)).await.map_err(|_| interrupted())?
    }

    /// Like [`call`](Self::call), for the back end's inspector.
    pub(crate) async fn inspect<T, F>(
        &self,
        call: impl FnOnce(Arc<dyn Inspect>) -> F,
    ) -> Result<T, TransportError>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, TransportError>> + Send + 'static,
    {
        self.call(|_| call(Arc::clone(&self.inspector))).await
    }

    pub(crate) async fn close(&self) {
        let _ = self.call(|backend| io::close(async move { backend.close().await })).await;
    }

    /// Names the queue among those of all programs that share a database or other state. Two services may
    /// give one name to different queues. The result is stored data.
    pub(crate) fn identity(&self) -> String {
        [&[self.name.to_string(), self.settings.queue_name.clone()], self.settings.readers()]
            .concat()
            .join(" ")
    }

    /// Names the queue in the inbox and in rate limits, which services may share. The result is stored data.
    pub(crate) fn stored_name(&self) -> Arc<str> {
        match self.settings.topic {
            Some(_) => self.settings.queue_name.as_str().into(),
            None => Arc::clone(&self.name),
        }
    }

    /// The back end as a topic, if it is one.
    pub(crate) fn topic(&self) -> Option<Arc<Topic>> {
        self.settings.topic.as_ref()?;
        (Arc::clone(&self.backend) as Arc<dyn Any + Send + Sync>).downcast().ok()
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.pause.lock().0
    }

    /// Notes that this process has paused or resumed the queue.
    pub(crate) fn set_paused(&self, is_paused: bool) {
        let mut pause = self.pause.lock();
        *pause = (is_paused, pause.1 + 1);
        drop(pause);
        self.notify_workers();
    }

    /// To be called before the stored state is read. Returns a function that adopts that state, unless
    /// this process has changed it meanwhile.
    pub(crate) fn pause_reader(&self) -> impl FnOnce(bool) {
        let before = *self.pause.lock();
        move |is_paused| {
            let mut pause = self.pause.lock();
            if pause.1 == before.1 && std::mem::replace(&mut pause.0, is_paused) != is_paused {
                drop(pause);
                self.notify_workers();
            }
        }
    }

    /// A counter that changes whenever this process puts something into the queue.
    pub(crate) fn arrivals(&self) -> u64 {
        self.arrivals.load(Ordering::Acquire)
    }

    /// Wakes `worker` whenever [`arrivals`](Self::arrivals) changes, until `worker` is dropped.
    pub(crate) fn listen(&self, worker: &Arc<Notify>) {
        self.listeners.lock().push(Arc::downgrade(worker));
    }

    /// Tells this process's workers that the queue may have new messages.
    pub(crate) fn notify_workers(&self) {
        self.arrivals.fetch_add(1, Ordering::Release);
        self.listeners.lock().retain(|worker| {
            let Some(worker) = worker.upgrade() else { return false };
            worker.notify_one();
            true
        });
    }

    pub(crate) fn failed(&self, what: &str, error: TransportError) -> BusError {
        BusError::caused(ErrorKind::Transport, format!("{} {what}", self.label()), error)
    }

    /// Names the queue for people, as a transport or as a topic.
    pub(crate) fn label(&self) -> String {
        let kind = if self.settings.topic.is_some() { "topic" } else { "transport" };
        format!("{kind} `{}`", self.name)
    }
}

/// Sends the requests in batches. Whatever arrives during one round trip shares the next, so no
/// sender waits on a timer.
async fn write_in_batches(
    backend: Arc<dyn Transport>,
    mut requests: mpsc::UnboundedReceiver<Request>,
) {
    let mut group = Vec::new();
    while requests.recv_many(&mut group, MAX_SENDS_PER_BATCH).await > 0 {
        let sizes: Vec<usize> = group.iter().map(|(own, _)| own.len()).collect();
        let batch: Vec<Outgoing> = group.iter_mut().flat_map(|(own, _)| own.drain(..)).collect();
        let outcome = catch_panic(|| backend.send(&batch)).await;
        let is_shared = group.len() > 1;
        let mut start = 0;
        for ((_, reply), size) in group.drain(..).zip(sizes) {
            let part = start..start + size;
            let _ = reply.send(match &outcome {
                Ok(()) => Ok(()),
                // One sender's bad message must not fail the others that shared its round trip.
                Err(error) if is_shared && error.refuses_whole_batch() => {
                    catch_panic(|| backend.send(&batch[part])).await
                }
                Err(error) => error.for_part(part),
            });
            start += size;
        }
    }
}
