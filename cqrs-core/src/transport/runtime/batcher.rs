//! Lets concurrent calls to a store share a round trip.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::io;
use crate::transport::TransportResult;

const MAX_BATCH_SIZE: usize = 2048;

type Call<I, O> = dyn Fn(Vec<I>) -> BoxFuture<'static, TransportResult<Vec<O>>> + Send + Sync;

type Replies<O> = Vec<oneshot::Sender<TransportResult<O>>>;

/// Makes one call at a time, with all items that have arrived during the last. So no item waits on a timer.
pub(crate) struct Batcher<I, O>(Arc<Shared<I, O>>);

struct Shared<I, O> {
    call: Box<Call<I, O>>,
    does_io: bool,
    state: Mutex<State<I, O>>,
}

struct State<I, O> {
    items: Vec<I>,
    replies: Replies<O>,
    is_running: bool,
}

impl<I: Send + 'static, O: Send + 'static> Batcher<I, O> {
    /// `call` answers each item, in order. With `does_io` it runs on the I/O thread, and otherwise it
    /// must never have to wait.
    pub(crate) fn new<F>(does_io: bool, call: impl Fn(Vec<I>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = TransportResult<Vec<O>>> + Send + 'static,
    {
        let state = Mutex::new(State { items: Vec::new(), replies: Vec::new(), is_running: false });
        Self(Arc::new(Shared { call: Box::new(move |items| call(items).boxed()), does_io, state }))
    }

    /// Queues `item` at once. Its call is made even if the returned future is dropped.
    pub(crate) fn submit(&self, item: I) -> Answer<O> {
        let (reply, answer) = oneshot::channel();
        let was_running = {
            let state = &mut *self.0.state.lock();
            state.items.push(item);
            state.replies.push(reply);
            std::mem::replace(&mut state.is_running, true)
        };
        if !was_running {
            let calls = Arc::clone(&self.0).run();
            match self.0.does_io.then(io::runtime) {
                Some(Ok(runtime)) => drop(runtime.spawn(calls)),
                Some(Err(error)) => {
                    let replies = std::iter::from_fn(|| self.0.take_batch()).flat_map(|it| it.1);
                    replies.for_each(|to| drop(to.send(Err(error.clone()))));
                }
                None => drop(calls.now_or_never()),
            }
        }
        Answer(answer)
    }

    /// For a call whose items are all alike, and whose answer nobody needs: makes sure that one will begin.
    pub(crate) fn submit_unless_pending(&self, item: I) {
        let is_pending = !self.0.state.lock().items.is_empty();
        if !is_pending {
            drop(self.submit(item));
        }
    }
}

/// The answer to one item.
pub(crate) struct Answer<O>(oneshot::Receiver<TransportResult<O>>);

impl<O> Future for Answer<O> {
    type Output = TransportResult<O>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll_unpin(context).map(|answer| answer.map_err(|_| io::interrupted())?)
    }
}

impl<I, O> Shared<I, O> {
    async fn run(self: Arc<Self>) {
        while let Some((items, replies)) = self.take_batch() {
            match io::catch_panic(|| (self.call)(items)).await {
                Ok(answers) => {
                    replies.into_iter().zip(answers).for_each(|(to, it)| drop(to.send(Ok(it))))
                }
                Err(error) => replies.into_iter().for_each(|to| drop(to.send(Err(error.clone())))),
            }
        }
    }

    /// The next items with their replies. If there are none, the caller has to stop running.
    fn take_batch(&self) -> Option<(Vec<I>, Replies<O>)> {
        let state = &mut *self.state.lock();
        let size = state.items.len().min(MAX_BATCH_SIZE);
        state.is_running = size > 0;
        state
            .is_running
            .then(|| (state.items.drain(..size).collect(), state.replies.drain(..size).collect()))
    }
}
