//! [`Flow`], through which a workflow's function does all that has an effect or can differ between runs.

use std::fmt;
use std::future::pending;
use std::panic::Location;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Either, select};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::StepError;
use super::definition::key_json;
use super::history::Message;
use super::replay::{Answer, Calls, OpenCall, Site, StepCommand, Value, Wanted};
use crate::clock::system_time;
use crate::message::probe::Routable;
use crate::message::{Command, finite, redact};

/// The parameter through which a workflow runs steps, sleeps and reads the time.
///
/// After a restart the function runs again from its beginning, and each call that the history has returns
/// what it returned before. So the function must make the same calls in the same order, and await nothing
/// but its `Flow` and its [`Wait`](super::Wait)s. `join!`, `join_all` and the like may combine them.
///
/// Like any future, a call does nothing until it is awaited. Dropping one that has begun withdraws it: a
/// local step rolls back, and a routed step or a child is cancelled unless it has just ended.
#[derive(Clone)]
pub struct Flow(pub(super) Arc<Mutex<Calls>>);

/// A command that a workflow can run: it has `#[as_message]`, and its output can be stored.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a step, since a history could not store it",
    label = "a step is a command with `#[as_message]`, whose output is a serde value",
    note = "put `#[as_message]` on `{Self}`, and derive `serde::Serialize` and `serde::Deserialize` for it and for what its handler returns"
)]
pub trait Step: Command + Sealed {}

pub trait Sealed: Command {
    fn encode(&self) -> serde_json::Result<(Vec<u8>, Option<String>)>;
    fn output(json: &str) -> serde_json::Result<Self::Output>;
}

#[diagnostic::do_not_recommend]
impl<C: Command<Output: Serialize + DeserializeOwned> + Routable + Serialize> Step for C {}

impl<C: Command<Output: Serialize + DeserializeOwned> + Routable + Serialize> Sealed for C {
    /// As the handler gets it, and in a canonical form for the history, in which hash maps have an order.
    fn encode(&self) -> serde_json::Result<(Vec<u8>, Option<String>)> {
        Ok((finite::to_json(self)?, key_json(self).ok().flatten()))
    }

    fn output(json: &str) -> serde_json::Result<C::Output> {
        serde_json::from_str(json)
    }
}

/// Which of the two futures in a [`Flow::race`] has finished first, with its output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Winner<A, B> {
    /// The first argument.
    First(A),
    /// The second argument.
    Second(B),
}

/// The future of a step, a sleep or a wait.
#[must_use = "a workflow's call does nothing until it is awaited"]
pub struct Call<T>(pub(super) BoxFuture<'static, Result<T, StepError>>);

impl<T> Future for Call<T> {
    type Output = Result<T, StepError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll_unpin(context)
    }
}

impl<T> fmt::Debug for Call<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").finish_non_exhaustive()
    }
}

impl Flow {
    /// Runs a command as a step, and gives its output.
    ///
    /// A command without a route runs in the workflow's worker. Its `Tx` writes, its events, its messages
    /// and its place in the history are one commit. A routed command is a job, and a workflow's command
    /// starts a child. [`Context::message_id`](crate::Context::message_id) is the same at each attempt.
    ///
    /// # Errors
    /// Once the handler has no retry left, or if the workflow is cancelled.
    #[track_caller]
    pub fn run<C: Step>(&self, command: C) -> Call<C::Output> {
        let (flow, site, name) = (self.clone(), Location::caller(), C::__derived().name());
        Call(Box::pin(async move {
            let command = StepCommand::new(C::__derived(), command.encode());
            let command = flow.or_park(command, site).await;
            match flow.call(Wanted::Step(command), site).await? {
                Answer::Output(json) => {
                    let output = C::output(json.get()).map_err(|error| unreadable(name, error));
                    Ok(flow.or_park(output, site).await)
                }
                Answer::Failed(error) => Err(StepError::failed(name, error)),
                _ => flow.misfit(site).await,
            }
        }))
    }

    /// Notes a command that undoes a step. If the function fails or is cancelled, these commands run as
    /// steps, the last one first. Call it right after the step, with nothing awaited between.
    #[track_caller]
    pub fn compensate<C: Step>(&self, command: C) {
        let command = StepCommand::new(C::__derived(), command.encode());
        let calls = &mut *self.0.lock();
        match command {
            Ok(command) => drop(calls.begin(Wanted::Compensation(command), Location::caller())),
            Err(why) => calls.park(why, Location::caller()),
        }
    }

    /// Waits for this long. The instance is only rows meanwhile. If a deploy changes the duration, an
    /// instance that is asleep keeps its deadline.
    ///
    /// # Errors
    /// If the workflow is cancelled.
    #[track_caller]
    pub fn sleep(&self, duration: Duration) -> Call<()> {
        let (flow, site) = (self.clone(), Location::caller());
        Call(Box::pin(async move { flow.call(Wanted::Sleep(duration), site).await.map(drop) }))
    }

    /// Awaits two futures of this workflow until one has finished, and drops the other. The same one wins
    /// after a restart.
    pub async fn race<A: Future, B: Future>(
        &self,
        first: A,
        second: B,
    ) -> Winner<A::Output, B::Output> {
        match select(pin!(first), pin!(second)).await {
            Either::Left((output, _)) => Winner::First(output),
            Either::Right((output, _)) => Winner::Second(output),
        }
    }

    /// The time at which the function first got here.
    ///
    /// # Errors
    /// If the workflow is cancelled.
    #[track_caller]
    pub fn now(&self) -> Call<SystemTime> {
        let flow = self.clone();
        let millis = self.value(None, move || flow.0.lock().now, Location::caller());
        Call(Box::pin(async { millis.await.map(system_time) }))
    }

    /// Calls `make` when the function first gets here, and gives the same value ever after, as for a random
    /// number or a setting. A crash may repeat `make`, so an effect belongs in a step.
    ///
    /// # Errors
    /// If the workflow is cancelled.
    #[track_caller]
    pub fn once<T: Serialize + DeserializeOwned, F: FnOnce() -> T>(
        &self,
        label: &str,
        make: F,
    ) -> impl Future<Output = Result<T, StepError>> + use<T, F> {
        self.value(Some(label.to_owned()), make, Location::caller())
    }

    /// Guards a change to the function. It is false for an instance that had passed this point before the
    /// change was deployed, and true for all others. An instance always gets the same answer for one label.
    ///
    /// Once no instance is left that gets false, keep only the new branch.
    ///
    /// # Errors
    /// If the workflow is cancelled.
    pub fn changed(&self, label: &str) -> Call<bool> {
        let (flow, label) = (self.clone(), label.to_owned());
        Call(Box::pin(async move {
            flow.check_for_cancel().await?;
            Ok(flow.0.lock().changed(label))
        }))
    }

    /// Ends this run of the function, and begins another with `input` and an empty history. It never
    /// returns, so write `return flow.restart(input).await`.
    ///
    /// The instance keeps its key, its job and its unread events. Its compensations are forgotten. `input` has
    /// to be of the type that the function takes.
    #[track_caller]
    pub fn restart<M: Routable + Serialize + 'static, T>(
        &self,
        input: M,
    ) -> impl Future<Output = T> + Send + use<M, T> {
        let (flow, site) = (self.clone(), Location::caller());
        let json = finite::to_json(&input).map_err(|error| error.to_string());
        let input = json.and_then(|json| Message::new(M::WIRE, json));
        async move {
            let input = flow.or_park(input, site).await;
            flow.0.lock().restart(M::WIRE, input, site);
            pending().await
        }
    }

    fn value<T: Serialize + DeserializeOwned, F: FnOnce() -> T>(
        &self,
        label: Option<String>,
        make: F,
        site: Site,
    ) -> impl Future<Output = Result<T, StepError>> + use<T, F> {
        let flow = self.clone();
        async move {
            flow.check_for_cancel().await?;
            let found = flow.0.lock().recorded(label.as_deref(), site);
            let json = match found {
                Value::Recorded(json) => Some(json),
                Value::New => {
                    let json = finite::to_json(&make());
                    flow.0.lock().record(label.clone(), json, site)
                }
                Value::Halted => None,
            };
            let Some(json) = json else { return pending().await };
            // Also the first time, so that every run of the function sees the same.
            let error = match serde_json::from_str(json.get()) {
                Ok(value) => return Ok(value),
                Err(error) => unreadable(label.as_deref().unwrap_or("now"), error),
            };
            flow.0.lock().park(error, site);
            pending().await
        }
    }

    async fn check_for_cancel(&self) -> Result<(), StepError> {
        let answer = self.0.lock().refusal();
        match answer {
            Some(answer) => answer,
            None => pending().await,
        }
    }

    /// Makes a call, and waits for its answer.
    pub(super) async fn call(&self, wanted: Wanted, site: Site) -> Result<Answer, StepError> {
        self.check_for_cancel().await?;
        let Some(call) = self.0.lock().begin(wanted, site) else { return pending().await };
        match OpenCall::new(&self.0, call).await {
            Answer::Cancelled => Err(StepError::cancelled()),
            answer => Ok(answer),
        }
    }

    /// Gives the value, or else parks the instance, and never returns.
    pub(super) async fn or_park<T>(&self, value: Result<T, String>, site: Site) -> T {
        let why = match value {
            Ok(value) => return value,
            Err(why) => why,
        };
        self.0.lock().park(why, site);
        pending().await
    }

    pub(super) async fn misfit<T>(&self, site: Site) -> T {
        self.or_park(Err("the history has another kind of answer to this call".to_owned()), site)
            .await
    }
}

fn unreadable(what: &str, error: serde_json::Error) -> String {
    let error = redact::decode_error(error.into(), &[redact::ALL]);
    format!(
        "the recorded result of `{what}` does not fit its type ({error}); give that a form which reads it"
    )
}

impl fmt::Debug for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Flow").finish_non_exhaustive()
    }
}
