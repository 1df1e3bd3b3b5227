//! A connection that is made when it is needed, and made again once it has broken.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;

pub(crate) const CHECK_THE_SERVER: &str = "check that the server runs, and the DSN's host and port";

pub(crate) struct LazyConnection<C>(Mutex<Option<Arc<C>>>);

impl<C> LazyConnection<C> {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// The connection, and whether it is new.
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

    /// Leaves one alone that has been made since.
    pub(crate) async fn discard(&self, broken: &Arc<C>) {
        self.0.lock().await.take_if(|current| Arc::ptr_eq(current, broken));
    }

    pub(crate) async fn take(&self) -> Option<Arc<C>> {
        self.0.lock().await.take()
    }
}

pub(crate) async fn with_timeout<T, E: From<std::io::Error>>(
    time: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    let late =
        || std::io::Error::new(std::io::ErrorKind::TimedOut, format!("no answer within {time:?}"));
    tokio::time::timeout(time, work).await.map_err(|_| late())?
}
