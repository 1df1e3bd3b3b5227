//! Limits a wait for a server's answer.
//!
//! A network can drop a connection's packets without a reset, and only a deadline ends such a wait.
//! The connection's state is unknown afterwards, so the caller has to close it.

use std::io;
use std::pin::{Pin, pin};
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

/// After this process was frozen or busy, its timers fire before it has read the answers that
/// arrived meanwhile. They get this long to be read.
const GRACE: Duration = Duration::from_millis(50);

/// Waits for `work`, and gives `None` once `due` has passed. The caller may then wait again.
pub(crate) async fn answer_by<F: Future>(due: Instant, mut work: Pin<&mut F>) -> Option<F::Output> {
    match timeout_at(due, &mut work).await {
        Ok(answer) => Some(answer),
        Err(_) => timeout(GRACE, work).await.ok(),
    }
}

/// Limits `work` to `time`, and fails with [`no_answer`] after that.
pub(crate) async fn within<T, E: From<io::Error>>(
    time: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    answer_by(Instant::now() + time, pin!(work)).await.ok_or_else(|| no_answer(time))?
}

pub(crate) fn no_answer(time: Duration) -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, format!("no answer within {time:?}"))
}
