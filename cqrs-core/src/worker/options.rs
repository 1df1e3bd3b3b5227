//! How a worker is set up.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::WorkerReport;
use super::supervisor::Supervisor;
use crate::bus::AppRef;
use crate::message::text::{printable, suggest};
use crate::message::{BusError, ErrorKind};
use crate::transport::{Endpoint, Queue};

/// Handles queued messages. Get one from [`App::worker`](crate::App::worker).
///
/// A message leaves its queue only after its handler has succeeded, or after a failure store has
/// taken it. When a worker stops, running handlers finish, and all else that it holds goes back.
#[must_use = "a worker does nothing until `run` is awaited"]
pub struct Worker {
    app: AppRef,
    transports: Option<Vec<String>>,
    limits: Limits,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub(super) concurrency: usize,
    pub(super) messages: Option<u64>,
    pub(super) time: Option<Duration>,
    pub(super) until_empty: bool,
}

impl Worker {
    pub(crate) fn new(app: AppRef) -> Self {
        Self {
            app,
            transports: None,
            limits: Limits { concurrency: 32, messages: None, time: None, until_empty: false },
        }
    }

    /// Takes from these transports, and from each only while those before it have nothing ready.
    ///
    /// Default: all but the failure transports, in the order in which the builder named them.
    pub fn transports(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.transports = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// How many messages are handled at once. Default: 32. With 1 they are handled in order.
    pub fn concurrency(mut self, messages: usize) -> Self {
        self.limits.concurrency = messages;
        self
    }

    /// Stops after this many deliveries, failed ones included.
    pub fn limit(mut self, messages: u64) -> Self {
        self.limits.messages = Some(messages);
        self
    }

    /// Starts no message after this long.
    pub fn time_limit(mut self, time: Duration) -> Self {
        self.limits.time = Some(time);
        self
    }

    /// Stops once nothing is ready, delayed or in flight, here or in any other worker.
    pub fn until_empty(mut self) -> Self {
        self.limits.until_empty = true;
        self
    }

    /// Runs until a limit stops it. Handlers run as tasks of the current tokio runtime.
    ///
    /// It fails if it is set up wrongly, or if a transport cannot be reached at the start. One that
    /// goes away later is waited for. Dropping the future cancels the running handlers, and gives
    /// their messages back with no attempt counted.
    pub async fn run(self) -> Result<WorkerReport, BusError> {
        if self.limits.concurrency == 0 {
            return Err(BusError::new(
                ErrorKind::Misuse,
                "a worker with a concurrency of 0 would handle nothing; give it 1 or more",
            ));
        }
        let queues: Vec<Arc<Queue>> = self.queues()?;
        Supervisor::new(self.app, queues, self.limits)?.run().await
    }

    fn queues(&self) -> Result<Vec<Arc<Queue>>, BusError> {
        let all: &[Endpoint] = &self.app.transports;
        let refuse = |text: String| BusError::new(ErrorKind::Routing, text);
        let mut queues: Vec<Arc<Queue>> = Vec::new();
        match &self.transports {
            None => queues.extend(
                all.iter()
                    .filter(|transport| transport.is_consumed)
                    .filter_map(|transport| transport.queue.clone()),
            ),
            Some(names) => {
                for name in names {
                    let transport: &Endpoint = self.app.transport(name).ok_or_else(|| {
                        let hint: String = suggest(name, all.iter().map(|known| &*known.name));
                        refuse(format!("the app has no transport `{}`; {hint}", printable(name)))
                    })?;
                    let queue: &Arc<Queue> = transport.queue.as_ref().ok_or_else(|| {
                        refuse(format!(
                            "transport `{name}` is `sync://`, so nothing waits in it; leave it out"
                        ))
                    })?;
                    if !queues.iter().any(|known| Arc::ptr_eq(known, queue)) {
                        queues.push(Arc::clone(queue));
                    }
                }
            }
        }
        if queues.is_empty() && !self.limits.until_empty {
            return Err(refuse("the worker has no transport to take from; route a message to one, as with `#[as_message(transport = \"async\")]`".to_owned()));
        }
        Ok(queues)
    }
}

impl fmt::Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Worker")
            .field("transports", &self.transports)
            .field("limits", &self.limits)
            .finish_non_exhaustive()
    }
}
