//! The suite that every [`Transport`] has to pass, the built-in ones included.
//!
//! ```
//! use cqrs_core::transport::conformance::{Ability, Suite, open};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! // For a transport of your own, connect to its queue of that name here.
//! let suite = Suite::new(|queue| open("in-memory://", queue));
//! let report = suite.can([Ability::Order, Ability::Delay, Ability::FailureStore, Ability::OrderingKeys]).run().await?;
//! println!("{report}");
//! # Ok(()) }
//! ```
//!
//! The suite runs on the real clock and needs tokio's timers. It takes a few seconds, and leaves
//! queues behind.

mod errors;
mod keys;
mod leases;
mod messages;
mod probe;
mod shelves;

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use self::probe::Probe;
use super::{BuildContext, Outgoing, Transport, TransportBuilder, TransportError};
use crate::message::{BoxError, BusError};

/// A check that takes longer has failed.
const CHECK_TIMEOUT: Duration = Duration::from_secs(180);

const DEFAULT_LARGEST_BODY: usize = 8 << 20;

/// What a back end may promise beyond delivery, redelivery and competing consumers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ability {
    /// Messages come in the order in which they became due, and a released one keeps its place.
    Order,
    /// A message can be delayed, and is never early.
    Delay,
    /// A lease runs out by the clock unless it is renewed, even while its holder lives.
    TimedLeases,
    /// The back end has a failure store (a dead-letter queue) that can be browsed.
    FailureStore,
    /// [`Transport::counts`] is exact.
    Counts,
    /// The back end knows how long its oldest ready message has waited.
    Age,
    /// Messages outlive the connection that sent them, and a restart of the server.
    Durable,
    /// The back end keeps the promise of [`Transport::check_ordering`].
    OrderingKeys,
    /// Errors tell a send that stored nothing from one of
    /// [unknown outcome](super::TransportErrorKind). The suite checks this by sending while the
    /// server [restarts](Suite::restart).
    ErrorKinds,
}

type Open = dyn Fn(&str) -> Result<Arc<dyn Transport>, TransportError> + Send + Sync;
type Restart = dyn Fn() -> BoxFuture<'static, ()> + Send + Sync;
type Outcome = Result<(), BoxError>;
type Check = for<'a> fn(&'a Probe<'a>) -> BoxFuture<'a, Outcome>;

macro_rules! checks {
    ($($module:ident::$check:ident $($ability:ident)*,)*) => {
        &[$((stringify!($check), &[$(Ability::$ability),*], |probe| Box::pin($module::$check(probe)))),*]
    };
}

const CHECKS: &[(&str, &[Ability], Check)] = checks![
    messages::delivery,
    messages::queues_keep_apart,
    messages::close,
    messages::claim_limits,
    messages::large_and_binary_payloads,
    messages::competing_consumers,
    errors::refusal,
    messages::order Order,
    messages::delay Delay,
    messages::durability Durable,
    messages::server_restart Durable,
    leases::release,
    leases::retry,
    leases::redelivery,
    leases::lease_renewal TimedLeases,
    leases::stale_settlement TimedLeases,
    shelves::failure_store FailureStore,
    shelves::browsing FailureStore,
    shelves::counts Counts,
    shelves::age Age,
    keys::no_false_promise_on_keys,
    keys::keys_take_turns OrderingKeys,
    keys::keys_keep_their_turn OrderingKeys,
    keys::keys_go_on_after_a_failure OrderingKeys FailureStore,
    keys::keys_under_competition OrderingKeys,
];

/// The checks for one back end.
#[must_use = "a suite does nothing until `run` is awaited"]
pub struct Suite {
    open: Box<Open>,
    abilities: Vec<Ability>,
    restart: Option<Box<Restart>>,
    refused: Option<Outgoing>,
    largest: usize,
    only: String,
}

impl Suite {
    /// Creates a suite. `open` returns a transport for the queue of the given name, and each check
    /// uses a new name.
    pub fn new(
        open: impl Fn(&str) -> Result<Arc<dyn Transport>, TransportError> + Send + Sync + 'static,
    ) -> Self {
        Self {
            open: Box::new(open),
            abilities: Vec::new(),
            restart: None,
            refused: None,
            largest: DEFAULT_LARGEST_BODY,
            only: String::new(),
        }
    }

    /// Declares what the back end can do. The suite checks these abilities, and skips the checks
    /// for the others.
    pub fn can(
        mut self,
        abilities: impl IntoIterator<Item = impl std::borrow::Borrow<Ability>>,
    ) -> Self {
        self.abilities.extend(abilities.into_iter().map(|ability| *ability.borrow()));
        self
    }

    /// Sets how to restart the server. The future has to end once the server is up again.
    pub fn restart<F: Future<Output = ()> + Send + 'static>(
        mut self,
        restart: impl Fn() -> F + Send + Sync + 'static,
    ) -> Self {
        self.restart = Some(Box::new(move || Box::pin(restart())));
        self
    }

    /// Sets a message that the back end never takes, such as one that is too large. This adds the
    /// check `refusal`: the error is permanent, and is right about the other messages of the batch.
    pub fn refuses(mut self, message: Outgoing) -> Self {
        self.refused = Some(message);
        self
    }

    /// The size of the largest body to try. Default: 8 MiB.
    pub fn largest_body(mut self, bytes: usize) -> Self {
        self.largest = bytes;
        self
    }

    /// Runs only the checks whose names contain `part`, such as `"keys"`.
    pub fn only(mut self, part: &str) -> Self {
        part.clone_into(&mut self.only);
        self
    }

    /// Runs the checks one after the other.
    ///
    /// # Errors
    ///
    /// Returns the report as an error if any check fails.
    pub async fn run(self) -> Result<Report, Report> {
        let mut report = Report::default();
        let applies =
            |name: &str| name.contains(&self.only) && (name != "refusal" || self.refused.is_some());
        for (name, needs, check) in CHECKS.iter().filter(|(name, ..)| applies(name)) {
            if let Some(lacking) = needs.iter().find(|ability| !self.abilities.contains(ability)) {
                report.skipped.push((name, format!("`{lacking:?}` is not declared")));
            } else if *name == "server_restart" && self.restart.is_none() {
                report.skipped.push((name, "the suite was not told how to restart".to_owned()));
            } else {
                match self.run_one(*check).await {
                    Ok(()) => report.passed.push(name),
                    Err(error) => report.failed.push((name, error.to_string())),
                }
            }
        }
        if report.failed.is_empty() { Ok(report) } else { Err(report) }
    }

    async fn run_one(&self, check: Check) -> Outcome {
        let probe = Probe::new(self)?;
        let outcome =
            tokio::time::timeout(CHECK_TIMEOUT, AssertUnwindSafe(check(&probe)).catch_unwind())
                .await;
        probe.queue.close().await;
        outcome.map_err(|_| "it did not end")?.map_err(|panic| BusError::panicked(&*panic))?
    }
}

impl fmt::Debug for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Suite").field("abilities", &self.abilities).finish_non_exhaustive()
    }
}

/// What became of each check. Its `Debug` is its `Display`.
#[derive(Clone, Default)]
pub struct Report {
    passed: Vec<&'static str>,
    skipped: Vec<(&'static str, String)>,
    failed: Vec<(&'static str, String)>,
}

impl Report {
    /// The names of the checks that were skipped.
    pub fn skipped(&self) -> impl Iterator<Item = &str> {
        self.skipped.iter().map(|(name, _)| *name)
    }

    /// The names of the checks that failed.
    pub fn failed(&self) -> impl Iterator<Item = &str> {
        self.failed.iter().map(|(name, _)| *name)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} passed, {} skipped, {} failed",
            self.passed.len(),
            self.skipped.len(),
            self.failed.len()
        )?;
        self.skipped.iter().try_for_each(|(name, why)| write!(f, "\n  skipped {name}: {why}"))?;
        self.failed.iter().try_for_each(|(name, why)| write!(f, "\n  FAILED {name}: {why}"))
    }
}

impl fmt::Debug for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Report {}

/// Opens a built-in back end for the queue `queue` at `dsn`. Nothing connects yet.
///
/// # Errors
///
/// Fails if the DSN or one of its options is invalid, if its scheme's feature is off, or if it is
/// `sync://`.
pub fn open(dsn: &str, queue: &str) -> Result<Arc<dyn Transport>, TransportError> {
    let context = BuildContext::default();
    let builder = TransportBuilder::new(queue, dsn, &context);
    let endpoint = builder.open().map_err(|faults| TransportError::new(faults.join("; ")))?;
    endpoint
        .queue
        .map(|queue| Arc::clone(&queue.backend))
        .ok_or_else(|| TransportError::new("`sync://` has no back end"))
}
