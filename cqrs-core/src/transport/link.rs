//! A connection that is made when it is needed, and made again once it has broken.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;

use super::reader::Reader;
use super::units;

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A server that has not answered for this long is taken to be gone.
pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) const CHECK_THE_SERVER: &str = "check that the server runs, and the DSN's host and port";

/// An option in seconds. To Symfony 0 means no limit, which here leaves the default.
pub(super) fn timeout(options: &mut Reader, name: &'static str) -> Option<Duration> {
    options
        .take(&[name], |text| units::duration(text, units::SECONDS))
        .filter(|time| !time.is_zero())
}

pub(super) struct Link<C>(Mutex<Option<Arc<C>>>);

impl<C> Link<C> {
    pub(super) fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// The connection, and whether it is new.
    pub(super) async fn get<E>(
        &self,
        works: impl FnOnce(&C) -> bool,
        connect: impl Future<Output = Result<C, E>>,
    ) -> Result<(Arc<C>, bool), E> {
        let mut current = self.0.lock().await;
        current.take_if(|connection| !works(connection));
        match &*current {
            Some(connection) => Ok((Arc::clone(connection), false)),
            None => Ok((Arc::clone(current.insert(Arc::new(Box::pin(connect).await?))), true)),
        }
    }

    #[cfg(feature = "amqp")]
    pub(super) async fn current(&self) -> Option<Arc<C>> {
        self.0.lock().await.clone()
    }

    /// Leaves one alone that has been made since.
    pub(super) async fn discard(&self, broken: &Arc<C>) {
        self.0.lock().await.take_if(|current| Arc::ptr_eq(current, broken));
    }

    pub(super) async fn take(&self) -> Option<Arc<C>> {
        self.0.lock().await.take()
    }
}

pub(super) async fn within<T, E: From<std::io::Error>>(
    time: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    let late =
        || std::io::Error::new(std::io::ErrorKind::TimedOut, format!("no answer within {time:?}"));
    tokio::time::timeout(time, work).await.map_err(|_| late())?
}
