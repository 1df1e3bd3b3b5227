//! Given-when-then tests for event-sourced aggregates: given past events, when a command is
//! dispatched, then expect new events or an error.

use std::fmt::{self, Display, Write};

use futures_util::future::BoxFuture;
use serde_json::Value;

use super::TestApp;
use crate::message::RunInline;
use crate::sourcing::append_without_publishing;
use crate::{Aggregate, BoxError, BusError, Command, DispatchError, Event, IntoStamps};

impl TestApp {
    /// Starts a test of an aggregate, from the past events of one new stream. The past events are
    /// not delivered to subscribers.
    pub fn given<A: Aggregate>(
        &self,
        id: impl Display,
        past: impl IntoIterator<Item = A::Event>,
    ) -> Given<A> {
        let past: Vec<A::Event> = past.into_iter().collect();
        let given = Given {
            app: self.clone(),
            id: id.to_string(),
            version: past.len() as u64,
            appends: Vec::new(),
            aggregate: std::marker::PhantomData,
        };
        given.and::<A>(id, past)
    }
}

/// The past events of an aggregate test. Created by [`TestApp::given`].
#[must_use = "a test goes on with `when`"]
pub struct Given<A: Aggregate> {
    app: TestApp,
    id: String,
    /// The version of the stream under test after its past events.
    version: u64,
    /// One future for each stream, which stores its past events when `when` awaits it.
    appends: Vec<BoxFuture<'static, Result<(), BoxError>>>,
    aggregate: std::marker::PhantomData<fn() -> A>,
}

impl<A: Aggregate> Given<A> {
    /// Adds the past events of another stream that the handler reads.
    pub fn and<B: Aggregate>(
        mut self,
        id: impl Display,
        past: impl IntoIterator<Item = B::Event>,
    ) -> Self {
        let app = self.app.inner.clone();
        let id = id.to_string();
        let past = past.into_iter().collect();
        self.appends
            .push(Box::pin(async move { append_without_publishing::<B>(&app, &id, past).await }));
        self
    }

    /// Stores the past events, and dispatches the command through the middleware to its real
    /// handler. The command runs inline, even if it is routed to a transport.
    ///
    /// # Panics
    ///
    /// Panics if the event store cannot be used, or if one of the given streams already has events.
    pub async fn when<C: Command>(self, command: C) -> Then<A, C> {
        self.when_with(command, ()).await
    }

    /// Like [`when`](Self::when), with one stamp or a tuple of them.
    pub async fn when_with<C: Command>(self, command: C, stamps: impl IntoStamps) -> Then<A, C> {
        for past in self.appends {
            past.await.unwrap_or_else(|error| panic!("cannot store the past: {error}"));
        }
        let outcome = self.app.command_bus().dispatch_with(command, (stamps, RunInline)).await;
        let read = async {
            let mut stream = self.app.event_store().read_stream::<A>(&self.id, self.version)?;
            let mut events = Vec::new();
            while let Some(stored) = stream.next().await? {
                events.push(stored.into_event());
            }
            Ok::<Vec<A::Event>, BusError>(events)
        };
        Then { events: read.await.unwrap_or_else(|error| panic!("{error}")), outcome }
    }
}

/// The outcome of an aggregate test: the command's result, and the events that it saved to the
/// stream passed to [`TestApp::given`].
#[must_use = "a test ends with `then` or `then_error`"]
pub struct Then<A: Aggregate, C: Command> {
    outcome: Result<C::Output, DispatchError<C::Error>>,
    events: Vec<A::Event>,
}

impl<A: Aggregate, C: Command> Then<A, C> {
    /// Asserts that the command succeeded and saved exactly these events, and returns its output.
    /// Events are compared as JSON.
    ///
    /// # Panics
    ///
    /// Panics, with a diff of the events, if the command failed or saved other events.
    #[track_caller]
    pub fn then(self, expected: impl IntoIterator<Item = A::Event>) -> C::Output {
        let expected: Vec<_> = expected.into_iter().map(|event| json(&event)).collect();
        let actual: Vec<_> = self.events.iter().map(|event| json(event)).collect();
        match self.outcome {
            Ok(output) if expected == actual => output,
            Ok(_) => panic!(
                "the command saved other events (- expected, + saved):\n{}",
                diff(&expected, &actual)
            ),
            Err(error) => {
                panic!("the command failed: {error}\nexpected:\n{}", diff(&expected, &[]))
            }
        }
    }

    /// Asserts that the command failed with an error that contains `text`, and returns the error.
    ///
    /// # Panics
    ///
    /// Panics, showing what happened instead, if the command succeeded or failed with another
    /// error.
    #[track_caller]
    pub fn then_error(self, text: &str) -> DispatchError<C::Error> {
        match self.outcome {
            Err(error) if error.to_string().contains(text) => error,
            Err(error) => panic!("the command failed otherwise:\n- {text}\n+ {error}"),
            Ok(_) => {
                let saved: Vec<Value> = self.events.iter().map(|event| json(event)).collect();
                panic!(
                    "expected the error {text:?}, and the command saved {} events:\n{}",
                    saved.len(),
                    diff(&[], &saved)
                )
            }
        }
    }
}

fn json(event: &dyn Event) -> Value {
    event.to_json().and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default()
}

/// Formats a diff, one event a line. The common prefix and suffix are unmarked, and the events
/// between them get `-` if expected and `+` if actual.
fn diff(expected: &[Value], actual: &[Value]) -> String {
    let head = expected.iter().zip(actual).take_while(|(a, b)| a == b).count();
    let tail = expected[head..]
        .iter()
        .rev()
        .zip(actual[head..].iter().rev())
        .take_while(|(a, b)| a == b)
        .count();
    let (expected_end, actual_end) = (expected.len() - tail, actual.len() - tail);
    let mut text = String::new();
    for (mark, events) in [
        (' ', &expected[..head]),
        ('-', &expected[head..expected_end]),
        ('+', &actual[head..actual_end]),
        (' ', &actual[actual_end..]),
    ] {
        for event in events {
            let _ = writeln!(text, "{mark} {event}");
        }
    }
    text
}

impl<A: Aggregate> fmt::Debug for Given<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Given").field("id", &self.id).finish_non_exhaustive()
    }
}

impl<A: Aggregate, C: Command> fmt::Debug for Then<A, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Then").field("error", &self.outcome.as_ref().err()).finish_non_exhaustive()
    }
}
