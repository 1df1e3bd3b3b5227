//! A connection to a broker that is opened on first use, and opened again after it has broken.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;

pub(crate) const CHECK_THE_SERVER: &str = "check that the server runs, and the DSN's host and port";

pub(crate) struct LazyConnection<C>(Mutex<Option<Arc<C>>>);

impl<C> LazyConnection<C> {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// Returns the connection, and whether it is new. Runs `connect` if there is none, or if the
    /// existing one is not healthy.
    pub(crate) async fn get<E>(
        &self,
        is_healthy: impl FnOnce(&C) -> bool,
        connect: impl Future<Output = Result<C, E>>,
    ) -> Result<(Arc<C>, bool), E> {
        let mut current = self.0.lock().await;
        current.take_if(|connection| !is_healthy(connection));
        match &*current {
            Some(connection) => Ok((Arc::clone(connection), false)),
            None => Ok((Arc::clone(current.insert(Arc::new(Box::pin(connect).await?))), true)),
        }
    }

    #[cfg(feature = "amqp")]
    pub(crate) async fn current(&self) -> Option<Arc<C>> {
        self.0.lock().await.clone()
    }

    /// Forgets `broken`. A connection that has replaced it in the meantime is kept.
    pub(crate) async fn discard(&self, broken: &Arc<C>) {
        self.0.lock().await.take_if(|current| Arc::ptr_eq(current, broken));
    }

    pub(crate) async fn take(&self) -> Option<Arc<C>> {
        self.0.lock().await.take()
    }
}

/// Runs `work`, and fails with a `TimedOut` I/O error after `time`.
pub(crate) async fn with_timeout<T, E: From<std::io::Error>>(
    time: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    let late =
        || std::io::Error::new(std::io::ErrorKind::TimedOut, format!("no answer within {time:?}"));
    tokio::time::timeout(time, work).await.map_err(|_| late())?
}
