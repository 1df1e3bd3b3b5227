//! Fails a test that hangs, and lets the other tests go on.
//!
//! This crate is tokio with its own [`macro@test`] attribute. So these lines at the root of a test binary give
//! every `#[test]` and `#[tokio::test]` in it a timeout:
//!
//! ```ignore
//! #[macro_use(test)]
//! extern crate test_timeout as tokio;
//! ```
//!
//! The timeout is 60 s, or the seconds in the variable `CQRS_TEST_TIMEOUT`. It is real time, measured on another
//! thread, so neither a paused tokio clock nor a blocked runtime affects it. When it expires, the test is
//! cancelled at its current `await` and its destructors run. If its thread is blocked, the thread is abandoned.

use std::cell::RefCell;
use std::pin::Pin;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

pub use test_timeout_macros::test;
use tokio::sync::Notify;
pub use tokio::*;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
/// How many timeouts a [`slow_step`] may take.
const SLOW_FACTOR: u32 = 3;
/// How long a cancelled test may take to run its destructors.
const GRACE_PERIOD: Duration = Duration::from_secs(5);
const CHECK_INTERVAL: Duration = Duration::from_millis(250);

type CleanUp = dyn Fn() + Send + Sync;

struct Timer {
    timeout: Duration,
    deadline: Mutex<Instant>,
    cancel: Notify,
    clean_ups: Mutex<Vec<Weak<CleanUp>>>,
}

thread_local! {
    /// The test's timer. A thread that the test spawns gets one of its own, which only `has_expired` reads.
    static TIMER: RefCell<Arc<Timer>> = RefCell::new(Timer::start(configured_timeout()));
}

impl Timer {
    fn start(timeout: Duration) -> Arc<Self> {
        let deadline = Mutex::new(Instant::now() + timeout);
        Arc::new(Self { timeout, deadline, cancel: Notify::new(), clean_ups: Mutex::default() })
    }

    fn current() -> Arc<Self> {
        TIMER.with_borrow(Arc::clone)
    }

    fn allow(&self, timeouts: u32) {
        *self.deadline.lock().unwrap() = Instant::now() + timeouts * self.timeout;
    }

    fn has_expired(&self) -> bool {
        Instant::now() >= *self.deadline.lock().unwrap()
    }
}

fn configured_timeout() -> Duration {
    std::env::var("CQRS_TEST_TIMEOUT").map_or(DEFAULT_TIMEOUT, |seconds| {
        Duration::from_secs(seconds.parse().expect("CQRS_TEST_TIMEOUT must be a number of seconds"))
    })
}

/// Restarts the test's timeout. A long test calls this after each round of its work.
pub fn restart() {
    Timer::current().allow(1);
}

/// Whether the test's time is up. A loop that blocks its thread checks this, and panics.
pub fn has_expired() -> bool {
    Timer::current().has_expired()
}

/// Allows three times the timeout for one step, such as a server's start. Dropping the guard restarts the timeout.
pub fn slow_step() -> SlowStep {
    let timer = Timer::current();
    timer.allow(SLOW_FACTOR);
    SlowStep(timer)
}

/// The guard of [`slow_step`].
#[must_use]
pub struct SlowStep(Arc<Timer>);

impl Drop for SlowStep {
    fn drop(&mut self) {
        self.0.allow(1);
    }
}

/// Runs `clean_up` if the test's thread is abandoned while the guard lives, since no destructor runs then.
pub fn on_abandon(clean_up: impl Fn() + Send + Sync + 'static) -> OnAbandon {
    let clean_up: Arc<CleanUp> = Arc::new(clean_up);
    Timer::current().clean_ups.lock().unwrap().push(Arc::downgrade(&clean_up));
    OnAbandon { _clean_up: clean_up }
}

/// The guard of [`on_abandon`].
#[must_use]
pub struct OnAbandon {
    _clean_up: Arc<CleanUp>,
}

/// For the `test` attribute: runs the test's body on a new thread, and watches it from this one.
#[doc(hidden)]
pub fn run<T: Send + 'static>(body: fn() -> T) -> T {
    run_within(configured_timeout(), body)
}

fn run_within<T: Send + 'static>(timeout: Duration, body: fn() -> T) -> T {
    let name = thread::current().name().unwrap_or("the test").to_owned();
    let timer = Timer::start(timeout);
    // The channel closes when the body returns or panics.
    let (running, ended) = mpsc::channel::<()>();
    let is_running_after = |wait| ended.recv_timeout(wait) == Err(RecvTimeoutError::Timeout);
    let body_timer = Arc::clone(&timer);
    let test = thread::Builder::new().name(name.clone()).spawn(move || {
        let _running = running;
        TIMER.set(body_timer);
        body()
    });
    let test = test.expect("cannot spawn the test's thread");

    while is_running_after(CHECK_INTERVAL) {
        if timer.has_expired() {
            timer.cancel.notify_one();
            if is_running_after(GRACE_PERIOD) {
                eprintln!("the thread of `{name}` is blocked, and is abandoned");
                let clean_ups = std::mem::take(&mut *timer.clean_ups.lock().unwrap());
                clean_ups.iter().rev().filter_map(Weak::upgrade).for_each(|clean_up| clean_up());
            }
            panic!(
                "`{name}` timed out; on a busy machine, raise CQRS_TEST_TIMEOUT from {timeout:?}"
            );
        }
    }
    test.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// For the `test` attribute: awaits the test's body, and panics once the test has timed out.
#[doc(hidden)]
pub async fn cancel_on_timeout<T>(mut body: Pin<Box<dyn Future<Output = T>>>) -> T {
    let timer = Timer::current();
    tokio::select! {
        biased;
        () = timer.cancel.notified() => panic!("cancelled at an `await` by the test's timeout"),
        output = &mut body => output,
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering};
    use std::time::Duration;

    use super::{CHECK_INTERVAL, cancel_on_timeout, on_abandon, run_within};

    fn failure_of(body: fn()) -> String {
        let panic = std::panic::catch_unwind(|| run_within(CHECK_INTERVAL, body)).unwrap_err();
        *panic.downcast().unwrap()
    }

    #[test]
    fn an_endless_wait_on_a_paused_clock_is_cancelled_and_dropped() {
        static IS_DROPPED: AtomicBool = AtomicBool::new(false);
        struct Guard;
        impl Drop for Guard {
            fn drop(&mut self) {
                IS_DROPPED.store(true, Ordering::SeqCst);
            }
        }
        #[tokio::main(flavor = "current_thread", start_paused = true)]
        async fn body() {
            let endless = async {
                let _guard = Guard;
                loop {
                    tokio::time::sleep(Duration::from_secs(3600)).await;
                }
            };
            cancel_on_timeout(Box::pin(endless)).await
        }
        assert!(failure_of(body).contains("is_cancelled_and_dropped` timed out"));
        assert!(IS_DROPPED.load(Ordering::SeqCst));
    }

    #[test]
    fn a_blocked_thread_is_abandoned_and_cleaned_up_after() {
        static IS_CLEAN: AtomicBool = AtomicBool::new(false);
        let failure = failure_of(|| {
            let _guard = on_abandon(|| IS_CLEAN.store(true, Ordering::SeqCst));
            loop {
                std::thread::park();
            }
        });
        assert!(failure.contains("timed out") && IS_CLEAN.load(Ordering::SeqCst));
    }
}
