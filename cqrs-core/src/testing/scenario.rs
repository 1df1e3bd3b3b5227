//! Given past events, when a command, then these events or this error.

use std::fmt::{self, Display, Write};

use futures_util::future::BoxFuture;
use serde_json::Value;

use super::TestApp;
use crate::message::Here;
use crate::sourcing::append_unheard;
use crate::{Aggregate, BoxError, BusError, Command, DispatchError, Event};

impl TestApp {
    /// Starts a test of an aggregate from the past events of one new stream. No subscriber hears those.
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

/// See [`TestApp::given`].
#[must_use = "a test goes on with `when`"]
pub struct Given<A: Aggregate> {
    app: TestApp,
    id: String,
    version: u64,
    appends: Vec<BoxFuture<'static, Result<(), BoxError>>>,
    aggregate: std::marker::PhantomData<fn() -> A>,
}

impl<A: Aggregate> Given<A> {
    /// Adds the past of another stream that the handler reads.
    pub fn and<B: Aggregate>(
        mut self,
        id: impl Display,
        past: impl IntoIterator<Item = B::Event>,
    ) -> Self {
        let (app, id, past) = (self.app.inner.clone(), id.to_string(), past.into_iter().collect());
        self.appends.push(Box::pin(async move { append_unheard::<B>(&app, &id, past).await }));
        self
    }

    /// Takes the command through the middleware to its real handler. Even a routed one runs at once.
    ///
    /// # Panics
    /// If the event store cannot be used, or a given stream has events already.
    pub async fn when<C: Command>(self, command: C) -> Then<A, C> {
        for past in self.appends {
            past.await.unwrap_or_else(|error| panic!("cannot store the past: {error}"));
        }
        let outcome = self.app.command_bus().dispatch_with(command, Here).await;
        let read = async {
            let (mut stream, mut events) =
                (self.app.event_store().read_stream::<A>(&self.id, self.version)?, Vec::new());
            while let Some(stored) = stream.next().await? {
                events.push(stored.into_event());
            }
            Ok::<Vec<A::Event>, BusError>(events)
        };
        Then { events: read.await.unwrap_or_else(|error| panic!("{error}")), outcome }
    }
}

/// What a command did to the stream that a test was given first.
#[must_use = "a test ends with `then` or `then_error`"]
pub struct Then<A: Aggregate, C: Command> {
    outcome: Result<C::Output, DispatchError<C::Error>>,
    events: Vec<A::Event>,
}

impl<A: Aggregate, C: Command> Then<A, C> {
    /// Returns the command's result, if it succeeded and saved exactly these events. They are compared as JSON.
    ///
    /// # Panics
    /// Otherwise, with both lists side by side.
    #[track_caller]
    pub fn then(self, expected: impl IntoIterator<Item = A::Event>) -> C::Output {
        let (expected, actual): (Vec<Value>, Vec<Value>) = (
            expected.into_iter().map(|event| json(&event)).collect(),
            self.events.iter().map(|event| json(event)).collect(),
        );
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

    /// Returns the command's error, if it failed with one whose text holds `text`.
    ///
    /// # Panics
    /// Otherwise, with what happened instead.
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

/// What the lists begin and end with in common has no mark.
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
