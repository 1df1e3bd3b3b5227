//! Fixtures and helpers that the test modules share.

mod backends;
mod database;
mod hooked_transport;
mod http;
mod logs;
mod packets;
mod proxy;
mod queue_file;
mod server;
mod shop;

use std::sync::Arc;
use std::time::Duration;

pub use backends::{built, is_built};
pub use cqrs_core::prelude::*;
use cqrs_core::transport::conformance::Ability;
pub use cqrs_core::{AppBuilder, BoxError, ErrorKind, MessageKind, Phase, TransportOptions};
pub use database::Database;
pub use hooked_transport::{Call, CallOutcome, HookedTransport};
pub use http::{Http, HttpResponse};
pub use logs::Logs;
pub use packets::{move_messages, send_raw};
pub use proxy::Proxy;
pub use queue_file::QueueFile;
pub use serde::{Deserialize, Serialize};
pub use server::Server;
pub use shop::{ChildProcess, ProcessOutput, Shop, Signal, until};
use tokio::sync::watch;

/// For a lease, delay or wait that must not end during a test. On a real clock, the test's timeout comes first.
pub const FOREVER: Duration = Duration::from_secs(240);

/// Half the deadline of a statement that scans a table. What ends within it has not waited for one to time out.
pub const HALF_SCAN_DEADLINE: Duration = Duration::from_secs(30);

/// A builder that takes only the calling module's handlers.
macro_rules! builder {
    () => {
        cqrs_core::App::builder().only_modules([module_path!()])
    };
}

/// Makes a test of each async function that it names, in a module `case`.
macro_rules! tests {
    ($($case:ident),* $(,)?) => {
        mod case {$(
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn $case() {
                Box::pin(super::$case()).await
            }
        )*}
    };
}

/// Like `tests!`, for tests that need a server. With `name = future,` it makes a test of each future.
macro_rules! server_tests {
    ($($(#[$cfg:meta])* $name:ident = $case:expr,)*) => {$(
        $(#[$cfg])*
        #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        #[ignore = "needs a server; use tests/run"]
        async fn $name() {
            Box::pin($case).await
        }
    )*};
    ($($(#[$cfg:meta])* $case:ident),* $(,)?) => {
        mod case {
            server_tests! { $($(#[$cfg])* $case = super::$case(),)* }
        }
    };
}

/// For a test that sets global state: runs it again in a child process, and returns true only in the child.
pub fn in_own_process() -> bool {
    if std::env::var_os("CQRS_TEST_OWN_PROCESS").is_some() {
        return true;
    }
    let mut again = std::process::Command::new(std::env::current_exe().unwrap());
    again.args(["--include-ignored", "--exact", std::thread::current().name().unwrap()]);
    again.env("CQRS_TEST_OWN_PROCESS", "1");
    // The child has a timeout of its own, and reports it better.
    let _slow = test_timeout::slow_step();
    let ended = ChildProcess::new(again).wait();
    assert!(ended.out.contains("ok. 1 passed"), "{}{}", ended.out, ended.err);
    false
}

/// Polls until the condition holds, without blocking the runtime.
pub async fn soon(mut holds: impl AsyncFnMut() -> bool) {
    while !holds().await {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Builds the app with a fresh [`Trace`].
pub fn traced(builder: AppBuilder) -> (App, Trace) {
    let trace = Trace::default();
    (builder.provide(trace.clone()).build().unwrap(), trace)
}

/// The text of each wiring fault of the build, without its file and line.
pub fn faults(builder: AppBuilder) -> Vec<String> {
    let error = builder.build().unwrap_err();
    error
        .faults()
        .iter()
        .map(|fault| fault.to_string().split_once(": ").unwrap().1.to_owned())
        .collect()
}

/// A random generator with a fixed seed, which the variable `SEED` replaces.
pub fn seeded() -> fastrand::Rng {
    fastrand::Rng::with_seed(std::env::var("SEED").map_or(7, |seed| seed.parse().unwrap()))
}

/// How many messages a test of volume sends: `full` under `tests/volume`, and otherwise a fifth of that.
pub fn volume(full: usize) -> usize {
    if std::env::var_os("CQRS_TEST_FULL_VOLUME").is_some() { full } else { full / 5 }
}

/// Runs a worker until the app's queues are empty.
pub async fn drain(app: &App) -> cqrs_core::WorkerReport {
    app.worker().until_empty().run().await.unwrap()
}

/// A log that handlers get as a service and write lines to, and that a test reads or waits on.
#[derive(Clone, Default)]
pub struct Trace(Arc<watch::Sender<Vec<String>>>);

impl Trace {
    pub fn note(&self, line: impl ToString) {
        self.0.send_modify(|lines| lines.push(line.to_string()));
    }

    pub fn lines(&self) -> Vec<String> {
        self.0.borrow().clone()
    }

    pub fn take(&self) -> Vec<String> {
        self.0.send_replace(Vec::new())
    }

    pub fn count(&self, line: &str) -> usize {
        self.0.borrow().iter().filter(|noted| *noted == line).count()
    }

    pub async fn until(&self, holds: impl Fn(&[String]) -> bool) {
        let _report = ReportOnTimeout(self);
        let mut lines = self.0.subscribe();
        let waited = tokio::time::timeout(FOREVER, lines.wait_for(|lines| holds(lines))).await;
        assert!(waited.is_ok(), "gave up waiting at {:?}", self.lines());
    }

    pub async fn wait_for(&self, line: &str) {
        self.until(|lines| lines.iter().any(|noted| noted == line)).await;
    }
}

/// Prints the trace if the test times out or panics during a wait on it.
struct ReportOnTimeout<'a>(&'a Trace);

impl Drop for ReportOnTimeout<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the test was waiting on the trace {:?}", self.0.lines());
        }
    }
}

#[track_caller]
pub fn assert_has(text: impl ToString, parts: &[&str]) {
    let text = text.to_string();
    for part in parts {
        assert!(text.contains(part), "expected {part:?} in:\n{text}");
    }
}

/// Every ability that the conformance suite checks, except those in `lacks`.
pub fn abilities_but(lacks: &[Ability]) -> Vec<Ability> {
    use Ability::*;
    let all =
        [Order, Delay, TimedLeases, FailureStore, Counts, Age, Durable, OrderingKeys, ErrorKinds];
    all.into_iter().filter(|ability| !lacks.contains(ability)).collect()
}
