//! Runs the steps of a tree on the real buses.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::{Arc, Mutex};
use std::task::Poll;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use sqlx::Sqlite;

use super::handlers::{BareCommand, BareEvent, BareQuery, FullCommand, FullEvent, FullQuery};
use super::handlers::{Label, RoutedCommand, RoutedEvent};
use super::record::{Failure, Line, Record};
use super::tree::{Attempt, Body, Event, Id, Params, Request, Routed, Step, Through};
use super::tx_handlers::{TxCommand, TxEvent};
use crate::support::*;

/// What every handler returns. An error's text has `#id` for each `Fail` step that caused it.
pub type Done = Result<(), String>;

/// The service in which handlers note what they do.
#[derive(Clone)]
pub struct Recorder {
    pub record: Arc<Mutex<Record>>,
    pub has_database: bool,
}

impl Recorder {
    pub fn note(&self, line: Line) {
        self.record.lock().unwrap().trace.push(line);
    }

    pub fn delivered(&self, id: Id, context: &Context) {
        assert_eq!(context.transport(), Some("async"), "message {id} was not queued");
        self.record.lock().unwrap().queued.push((id, Label::of(context)));
    }

    fn lines(&self) -> usize {
        self.record.lock().unwrap().trace.len()
    }
}

/// A command's content: its handler's steps, and the `Events` of the handler that waits for it.
pub struct Script(pub Body, pub Option<Events>);

/// What one run of a handler has at hand, or the caller outside any handler.
pub struct Interpreter<'a> {
    recorder: &'a Recorder,
    /// Only the outermost caller has it. Handlers use the free bus functions.
    app: Option<&'a App>,
    stamp: Option<Id>,
    events: Option<Events>,
    parent_events: Option<Events>,
    tx: Option<Tx<Sqlite>>,
}

/// Evaluates `$call` with `$new` as the constructor of the message type whose handlers take `$params`.
macro_rules! with_type {
    ($this:expr, $params:expr, [$bare:ident, $full:ident, $tx:ident], |$new:ident| $call:expr) => {
        match $params {
            Params::None => {
                let $new = $bare;
                text($call.await)
            }
            Params::Tx if $this.recorder.has_database => {
                let $new = $tx;
                text($call.await)
            }
            _ => {
                let $new = $full;
                text($call.await)
            }
        }
    };
}

impl<'a> Interpreter<'a> {
    pub fn bare(recorder: &'a Recorder) -> Self {
        Self { recorder, app: None, stamp: None, events: None, parent_events: None, tx: None }
    }

    pub fn outside(recorder: &'a Recorder, app: &'a App) -> Self {
        Self { app: Some(app), ..Self::bare(recorder) }
    }

    pub fn full(recorder: &'a Recorder, events: Events, context: &Context) -> Self {
        Self { events: Some(events), stamp: Label::of(context), ..Self::bare(recorder) }
    }

    pub fn with_tx(self, tx: Tx<Sqlite>) -> Self {
        Self { tx: Some(tx), ..self }
    }

    pub async fn script(self, Script(body, parent_events): Script) -> Done {
        Self { parent_events, ..self }.body(&body).await
    }

    pub async fn body(&self, body: &Body) -> Done {
        self.recorder.note(Line::Began(body.id, self.stamp));
        for step in &body.steps {
            self.step(step).await?;
        }
        Ok(())
    }

    fn step<'b>(&'b self, step: &'b Step) -> BoxFuture<'b, Done> {
        match step {
            Step::Yield(id) => self.pause(*id, None).boxed(),
            Step::Write(id) => self.pause(*id, self.tx.as_ref()).boxed(),
            Step::Fail(id) => async move { Err(format!("#{id}")) }.boxed(),
            // Unlike `panic!`, it prints nothing.
            Step::Panic(id) => async move { resume_unwind(Box::new(format!("#{id}"))) }.boxed(),
            Step::Dispatch(command) => self.dispatch(command).boxed(),
            Step::DispatchAll(commands) => self.dispatch_all(commands).boxed(),
            Step::DispatchAfterCurrent(command) => self.dispatch_after_current(command).boxed(),
            Step::Ask(query) => self.ask(query).boxed(),
            Step::Raise(through, event) => self.raise(*through, event).boxed(),
            Step::Flush => self.events.as_ref().unwrap().flush().map(text).boxed(),
            Step::Send(way, id) => self.send(*way, *id).boxed(),
            Step::Join(left, right) => Box::pin(async {
                let (left, right) = tokio::join!(self.body(left), self.body(right));
                left.and(right)
            }),
            Step::Attempt(attempt) => self.attempt(attempt).map(Ok).boxed(),
        }
    }

    pub async fn attempt(&self, attempt: &Attempt) {
        let drop_at = attempt.drop_after.map(|lines| self.recorder.lines() + lines);
        let mut step = AssertUnwindSafe(self.step(&attempt.step)).catch_unwind();
        let ended = poll_fn(|context| match step.poll_unpin(context) {
            Poll::Pending if drop_at.is_some_and(|at| self.recorder.lines() >= at) => {
                Poll::Ready(None)
            }
            poll => poll.map(Some),
        });
        let returned = |outcome| Line::Returned(attempt.id, outcome);
        // Noted before `step` is dropped, since what is left of it may go on in another thread.
        self.recorder.note(match ended.await {
            None => Line::Dropped(attempt.id),
            Some(Ok(done)) => returned(done.map_err(|text| Failure::Error(causes(&text)))),
            Some(Err(panic)) => {
                match panic.downcast_ref::<String>().map(|text| causes(text)).as_deref() {
                    Some(&[id]) if attempt.catches_panics => returned(Err(Failure::Panic(id))),
                    _ => resume_unwind(panic),
                }
            }
        });
    }

    async fn pause(&self, id: Id, tx: Option<&Tx<Sqlite>>) -> Done {
        match tx {
            Some(tx) => {
                text(sqlx::query("INSERT INTO written VALUES (?)").bind(id).execute(tx).await)?
            }
            None => tokio::task::yield_now().await,
        }
        self.recorder.note(Line::Resumed(id));
        Ok(())
    }

    async fn dispatch(&self, command: &Request) -> Done {
        let (bus, script) = (self.command_bus(), Script(command.body.clone(), self.events.clone()));
        with_type!(self, command.params, [BareCommand, FullCommand, TxCommand], |new| {
            match command.stamp {
                Some(id) => bus.dispatch_with(new(script), Label(id)),
                None => bus.dispatch(new(script)),
            }
        })
    }

    async fn dispatch_all(&self, commands: &[Request]) -> Done {
        let scripts = Vec::from_iter(
            commands.iter().map(|one| Script(one.body.clone(), self.events.clone())),
        );
        with_type!(self, commands[0].params, [BareCommand, FullCommand, TxCommand], |new| {
            self.command_bus().dispatch_all(scripts.into_iter().map(new))
        })
    }

    async fn dispatch_after_current(&self, command: &Request) -> Done {
        with_type!(self, command.params, [BareCommand, FullCommand, TxCommand], |new| {
            self.command_bus().dispatch_after_current(new(Script(command.body.clone(), None)))
        })
    }

    async fn ask(&self, query: &Request) -> Done {
        let bus = self.app.map_or_else(query_bus, App::query_bus);
        with_type!(self, query.params, [BareQuery, FullQuery, FullQuery], |new| {
            match query.stamp {
                Some(id) => bus.ask_with(new(query.body.clone()), Label(id)),
                None => bus.ask(new(query.body.clone())),
            }
        })
    }

    async fn raise(&self, through: Through, event: &Event) -> Done {
        let events = match through {
            Through::Bus => None,
            Through::OwnEvents => self.events.as_ref(),
            Through::ParentEvents => self.parent_events.as_ref(),
        };
        with_type!(self, event.params, [BareEvent, FullEvent, TxEvent], |new| async {
            let message = new(event.clone());
            match (events, event.stamp) {
                (Some(events), Some(id)) => events.raise_with(message, Label(id)),
                (Some(events), None) => events.raise(message),
                (None, Some(id)) => return self.event_bus().publish_with(message, Label(id)).await,
                (None, None) => return self.event_bus().publish(message).await,
            }
            Ok(())
        })
    }

    async fn send(&self, way: Routed, id: Id) -> Done {
        match way {
            Routed::Command => text(self.command_bus().dispatch(RoutedCommand(id)).await),
            Routed::CommandAfterCurrent => {
                text(self.command_bus().dispatch_after_current(RoutedCommand(id)).await)
            }
            Routed::Event => text(self.event_bus().publish(RoutedEvent(id)).await),
        }
    }

    fn command_bus(&self) -> CommandBus {
        self.app.map_or_else(command_bus, App::command_bus)
    }

    fn event_bus(&self) -> EventBus {
        self.app.map_or_else(event_bus, App::event_bus)
    }
}

fn text<T>(result: Result<T, impl ToString>) -> Done {
    result.map(drop).map_err(|error| error.to_string())
}

/// The `Fail` and `Panic` steps that an error's text names.
pub fn causes(text: &str) -> Vec<Id> {
    let id = |rest: &str| rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok();
    text.split('#').skip(1).filter_map(id).collect()
}
