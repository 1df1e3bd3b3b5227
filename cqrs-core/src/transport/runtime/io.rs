//! The thread on which transports talk to their back ends.
//!
//! It is not the user's runtime, so a handler that blocks its thread can neither stall the renewal
//! of leases nor freeze a transaction that holds a lock. It also outlives any one runtime, which an
//! installed app does too.

use std::future::pending;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle};

use crate::transport::TransportError;

const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

static STARTED: Mutex<Option<Handle>> = Mutex::new(None);

/// Runs `call` on this thread to its end, even if the returned future is dropped.
pub(crate) async fn run<T: Send + 'static>(
    call: impl Future<Output = Result<T, TransportError>> + Send + 'static,
) -> Result<T, TransportError> {
    runtime()?.spawn(call).await.map_err(|_| interrupted())?
}

/// Waits only briefly for `closing`, since its server may be away. After that it goes on by itself.
pub(crate) async fn close<T: Send + 'static>(
    closing: impl Future<Output = T> + Send + 'static,
) -> Result<(), TransportError> {
    let waiting = tokio::time::timeout(CLOSE_TIMEOUT, tokio::spawn(closing));
    waiting.await.map(drop).map_err(TransportError::new)
}

pub(crate) fn interrupted() -> TransportError {
    TransportError::unknown_outcome("the call to the back end was interrupted")
}

pub(crate) fn runtime() -> Result<Handle, TransportError> {
    let mut started = STARTED.lock();
    if let Some(handle) = &*started {
        return Ok(handle.clone());
    }
    let handle = start().map_err(|error| {
        TransportError::new(format!("cannot start the thread for transports: {error}"))
    })?;
    Ok(started.insert(handle).clone())
}

fn start() -> std::io::Result<Handle> {
    let (sender, receiver) = std::sync::mpsc::channel();
    std::thread::Builder::new().name("cqrs-io".into()).spawn(move || {
        let built = Builder::new_current_thread().enable_all().build();
        match built {
            Ok(runtime) => {
                let _ = sender.send(Ok(runtime.handle().clone()));
                runtime.block_on(pending::<()>());
            }
            Err(error) => drop(sender.send(Err(error))),
        }
    })?;
    receiver.recv().map_err(std::io::Error::other)?
}
