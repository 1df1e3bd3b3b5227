//! What docs/unit-of-work.md says of a tree. It uses nothing of the library.
//!
//! The docs do not say how the branches of a `join!` interleave, or how far a future gets before it is
//! dropped, and with a database both depend on timing. So the model takes these two from the observed
//! trace: a branch waits until its next line is the next one there. All else it works out by itself.
//!
//! Comments that begin with "Undocumented" mark where it follows the library for want of a rule.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use futures_util::FutureExt;
use futures_util::future::{maybe_done, try_join};

use super::record::{Failure, Line, Record};
use super::tree::{Attempt, Body, Event, Id, Params, Request, Role, Step, Through};

type Outcome = Result<(), Failure>;

/// The error for a misuse of the bus.
const REFUSED: Failure = Failure::Error(Vec::new());

/// Returns what should be seen of `root`, and the kinds of case that came up.
pub fn predict(root: &Attempt, observed: &[Line]) -> (Record, Vec<&'static str>) {
    let model = Model { schedule: Cell::new(Some(observed)), ..Model::default() };
    {
        let mut run = pin!(model.root(root));
        let mut lines = None;
        while run.as_mut().now_or_never().is_none() {
            let now = Some(model.record.borrow().trace.len());
            // No branch can write the next observed line. The rest is for the failure report.
            if std::mem::replace(&mut lines, now) == now {
                model.schedule.set(None);
            }
        }
    }
    (model.record.take(), model.cases.take())
}

/// What waits for the commit, or for its turn after it.
#[derive(Clone, Copy)]
enum Work<'a> {
    /// Its before-save subscriber has yet to run.
    Raised(&'a Event),
    Flushed(&'a Event),
    Command(&'a Request),
    Message(Id),
}

/// What one run of a handler has done so far. To roll it back is to drop it.
#[derive(Default)]
struct Scope<'a> {
    stamp: Option<Id>,
    has_context: bool,
    is_query: bool,
    work: RefCell<VecDeque<(Work<'a>, Option<Id>)>>,
    rows: RefCell<Vec<Id>>,
    /// Fails the handler, whatever it returns. So does a flush that has not ended.
    fault: RefCell<Option<Failure>>,
    open_flushes: Cell<u32>,
}

impl<'a> Scope<'a> {
    fn new(params: Params, stamp: Option<Id>) -> Self {
        Self { stamp, has_context: params != Params::None, ..Self::default() }
    }

    fn add(&self, work: Work<'a>, own_stamp: Option<Id>) {
        self.work.borrow_mut().push_back((work, own_stamp.or(self.stamp)));
    }

    fn check(&self) -> Outcome {
        let unfinished = (self.open_flushes.get() > 0).then_some(REFUSED);
        self.fault.borrow().clone().or(unfinished).map_or(Ok(()), Err)
    }

    /// Undocumented: a child's work joins its parent's when the child ends, behind all that is there.
    fn keep(&self, child: Self) -> Outcome {
        child.check()?;
        self.work.borrow_mut().extend(child.work.take());
        self.rows.borrow_mut().extend(child.rows.take());
        Ok(())
    }

    fn take_unflushed(&self) -> Option<(&'a Event, Option<Id>)> {
        self.work.borrow_mut().iter_mut().find_map(|(work, stamp)| {
            let Work::Raised(event) = *work else { return None };
            *work = Work::Flushed(event);
            Some((event, *stamp))
        })
    }
}

enum FollowUp<'a> {
    Event(&'a Event, Option<Id>),
    Command(&'a Request, Option<Id>),
    Report(Line),
}

#[derive(Default)]
struct Model<'a> {
    /// The observed trace, for as long as the model agrees with it.
    schedule: Cell<Option<&'a [Line]>>,
    follow_ups: RefCell<VecDeque<FollowUp<'a>>>,
    record: RefCell<Record>,
    cases: RefCell<Vec<&'static str>>,
}

impl<'a> Model<'a> {
    async fn root(&self, Attempt { id, step, .. }: &'a Attempt) {
        let Some(outcome) = self.unless_dropped(*id, self.outermost_unit(step)).await else {
            return self.reach("root dropped before the commit");
        };
        // From here on, dropping the dispatch only keeps the result from the caller.
        let mut rest = pin!(maybe_done(async {
            let outcome = match &**step {
                Step::Raise(_, event) => self.publish_outside(event).await,
                _ => outcome,
            };
            self.run_follow_ups().await;
            outcome
        }));
        let caller = async {
            rest.as_mut().await;
            self.note(Line::Returned(*id, rest.as_mut().output_mut().unwrap().clone())).await;
        };
        if self.unless_dropped(*id, caller).await.is_none() {
            let is_publish = matches!(**step, Step::Raise(..));
            self.reach(if is_publish {
                "root publish dropped"
            } else {
                "root dropped after the commit"
            });
            rest.await;
        }
    }

    async fn outermost_unit(&self, step: &'a Step) -> Outcome {
        let scope = Scope::default();
        match step {
            Step::Dispatch(command) | Step::DispatchAfterCurrent(command) => {
                return self.unit(&command.body, Scope::new(command.params, command.stamp)).await;
            }
            Step::Raise(..) => return Ok(()),
            _ => self.step(step, &scope, None).await?,
        }
        self.commit(scope).await
    }

    /// All subscribers run, each in a unit of its own. The caller gets the first panic, or all errors.
    async fn publish_outside(&self, event: &'a Event) -> Outcome {
        self.reach("root publish");
        let mut failures = Vec::new();
        for (_, body) in &event.subscribers {
            failures.extend(self.unit(body, Scope::new(event.params, event.stamp)).await.err());
        }
        match failures.iter().find(|failure| matches!(failure, Failure::Panic(_))) {
            Some(panic) => Err(panic.clone()),
            None if failures.is_empty() => Ok(()),
            None => Err(Failure::Error(failures.iter().flat_map(Failure::causes).collect())),
        }
    }

    /// Steps 1 to 4.
    async fn unit(&self, body: &'a Body, scope: Scope<'a>) -> Outcome {
        self.body(body, &scope, None).await?;
        self.commit(scope).await
    }

    /// Step 2.
    async fn flush(&self, scope: &Scope<'a>) -> Outcome {
        while let Some((event, stamp)) = scope.take_unflushed() {
            scope.open_flushes.update(|open| open + 1);
            let outcome = self.subscriber(event, Role::Save, stamp, scope).await;
            if let Err(error @ Failure::Error(_)) = &outcome {
                self.reach("before-save subscriber fails");
                scope.fault.borrow_mut().get_or_insert(error.clone());
            }
            outcome?;
            scope.open_flushes.update(|open| open - 1);
        }
        Ok(())
    }

    /// Steps 2 to 4. What a before-commit subscriber raises is flushed before the next one runs.
    async fn commit(&self, scope: Scope<'a>) -> Outcome {
        let (mut messages, mut follow_ups) = (Vec::new(), Vec::new());
        loop {
            scope.check()?;
            self.flush(&scope).await?;
            let Some((work, stamp)) = scope.work.borrow_mut().pop_front() else { break };
            match work {
                Work::Raised(event) | Work::Flushed(event) => {
                    let outcome = self.subscriber(event, Role::Commit, stamp, &scope).await;
                    outcome.inspect_err(|_| self.reach("before-commit subscriber fails"))?;
                    follow_ups.push(FollowUp::Event(event, stamp));
                }
                Work::Command(command) => follow_ups.push(FollowUp::Command(command, stamp)),
                Work::Message(id) => messages.push((id, stamp)),
            }
        }
        self.reach_if(messages.len() > 1, "several messages commit");
        self.reach_if(messages.iter().any(|(_, stamp)| stamp.is_some()), "stamp is queued");
        self.reach_if(scope.rows.borrow().len() > 1, "several rows commit");
        self.record.borrow_mut().queued.extend(messages);
        self.record.borrow_mut().rows.extend(scope.rows.take());
        self.follow_ups.borrow_mut().extend(follow_ups);
        Ok(())
    }

    /// Step 5, first in, first out. Undocumented: reports wait until all of an event's subscribers have run.
    async fn run_follow_ups(&self) {
        loop {
            let Some(follow_up) = self.follow_ups.borrow_mut().pop_front() else { return };
            let (handlers, params, stamp) = match follow_up {
                FollowUp::Event(event, stamp) => {
                    let [first, second] =
                        [Role::First, Role::Second].map(|role| event.body(role).unwrap());
                    (vec![("first", first), ("second", second)], event.params, stamp)
                }
                FollowUp::Command(command, stamp) => {
                    self.reach("deferred command runs");
                    (vec![("command", &command.body)], command.params, stamp)
                }
                FollowUp::Report(line) => {
                    self.note(line).await;
                    continue;
                }
            };
            let mut reports = Vec::new();
            for (name, body) in handlers {
                if let Err(failure) = self.unit(body, Scope::new(params, stamp)).await {
                    self.reach(match failure {
                        Failure::Error(_) => "error is reported",
                        Failure::Panic(_) => "panic is reported",
                    });
                    let (handler, causes) = (name.to_owned(), failure.causes());
                    reports.push(FollowUp::Report(Line::Reported { handler, causes, stamp }));
                }
            }
            self.follow_ups.borrow_mut().extend(reports);
        }
    }

    /// A subscriber before the commit. Its own events are left to the next flush of `outer`.
    async fn subscriber(
        &self,
        event: &'a Event,
        role: Role,
        stamp: Option<Id>,
        outer: &Scope<'a>,
    ) -> Outcome {
        let Some(body) = event.body(role) else { return Ok(()) };
        let scope = Scope::new(event.params, stamp);
        self.body(body, &scope, None).await?;
        self.reach_if(!scope.work.borrow().is_empty(), "subscriber adds to the unit");
        outer.keep(scope)
    }

    /// `outer` gets the command's work. `parent` is the handler that dispatched it.
    async fn nested(&self, command: &'a Request, outer: &Scope<'a>, parent: &Scope<'a>) -> Outcome {
        let scope = Scope::new(command.params, command.stamp.or(parent.stamp));
        self.reach_if(command.stamp.is_none() && scope.stamp.is_some(), "stamp is inherited");
        self.reach_if(command.stamp.is_some() && parent.stamp.is_some(), "stamp is replaced");
        self.body(&command.body, &scope, Some(parent)).await.inspect_err(|_| {
            self.reach_if(!scope.work.borrow().is_empty(), "nested command loses its work");
            self.reach_if(!scope.rows.borrow().is_empty(), "nested command loses its rows");
        })?;
        // Undocumented: unlike the outermost handler, it is flushed even if an earlier flush has failed.
        self.flush(&scope).await?;
        outer.keep(scope)
    }

    async fn body(&self, body: &'a Body, scope: &Scope<'a>, parent: Option<&Scope<'a>>) -> Outcome {
        self.note(Line::Began(body.id, scope.stamp.filter(|_| scope.has_context))).await;
        for step in &body.steps {
            Box::pin(self.step(step, scope, parent)).await?;
        }
        self.reach_if(
            scope.check().is_err() && !scope.is_query,
            "handler goes on after a bad flush",
        );
        self.reach_if(!scope.has_context && !scope.work.borrow().is_empty(), "free bus functions");
        Ok(())
    }

    async fn step(&self, step: &'a Step, scope: &Scope<'a>, parent: Option<&Scope<'a>>) -> Outcome {
        match step {
            Step::Yield(id) => self.note(Line::Resumed(*id)).await,
            Step::Write(id) => {
                self.note(Line::Resumed(*id)).await;
                scope.rows.borrow_mut().push(*id);
            }
            Step::Fail(id) => return Err(Failure::Error(vec![*id])),
            Step::Panic(id) => return Err(Failure::Panic(*id)),
            Step::Flush => {
                let is_raised = |(work, _): &(Work, _)| matches!(work, Work::Raised(_));
                self.reach_if(scope.work.borrow().iter().any(is_raised), "explicit flush");
                self.flush(scope).await?;
            }
            Step::Ask(query) => {
                self.reach_if(scope.is_query, "query asks a query");
                let inner = Scope {
                    is_query: true,
                    ..Scope::new(query.params, query.stamp.or(scope.stamp))
                };
                self.body(&query.body, &inner, None).await?;
                inner.check()?;
            }
            Step::Join(left, right) => {
                // An error waits for the sibling, and a panic drops it.
                let branch = async |body| match self.body(body, scope, parent).await {
                    Err(panic @ Failure::Panic(_)) => Err(panic),
                    outcome => Ok(outcome),
                };
                let (left, right) = try_join(branch(left), branch(right)).await?;
                self.reach_if(left.is_ok() != right.is_ok(), "one branch fails");
                left.and(right)?;
            }
            Step::Attempt(Attempt { id, catches_panics, step, .. }) => {
                let before = scope.work.borrow().len();
                let outcome =
                    self.unless_dropped(*id, Box::pin(self.step(step, scope, parent))).await;
                let is_dispatch = matches!(**step, Step::Dispatch(_));
                if is_dispatch && outcome != Some(Ok(())) {
                    self.reach_if(
                        scope.work.borrow().len() > before,
                        "work arrives beside a lost command",
                    );
                    self.reach(match outcome {
                        None => "nested command is dropped",
                        Some(Err(Failure::Panic(_))) => "nested command panics",
                        Some(_) => "nested error is swallowed",
                    });
                }
                match outcome {
                    Some(Err(panic @ Failure::Panic(_))) if !catches_panics => return Err(panic),
                    Some(outcome) => self.note(Line::Returned(*id, outcome)).await,
                    None => {}
                }
            }

            // A query may do none of the rest. `raise` cannot return the error, so it comes at the end.
            // Undocumented: a query that swallows the error of a bus succeeds.
            Step::Raise(Through::OwnEvents, _) if scope.is_query => {
                scope.fault.borrow_mut().get_or_insert(REFUSED);
            }
            _ if scope.is_query => {
                self.reach_if(matches!(step, Step::Dispatch(_)), "query dispatches a command");
                return Err(REFUSED);
            }
            Step::Dispatch(command) => self.nested(command, scope, scope).await?,
            Step::DispatchAll(commands) => {
                let batch = Scope::default();
                for (done, command) in commands.iter().enumerate() {
                    let outcome = self.nested(command, &batch, scope).await;
                    outcome
                        .inspect_err(|_| self.reach_if(done > 0, "dispatch_all fails half way"))?;
                }
                scope.keep(batch)?;
            }
            Step::DispatchAfterCurrent(command) => scope.add(Work::Command(command), None),
            Step::Raise(Through::ParentEvents, event) => {
                self.reach("child uses its parent's Events");
                parent.unwrap().add(Work::Raised(event), event.stamp);
            }
            Step::Raise(_, event) => scope.add(Work::Raised(event), event.stamp),
            Step::Send(_, id) => scope.add(Work::Message(*id), None),
        }
        Ok(())
    }

    /// Waits until `line` is the next in the observed trace, and writes it.
    async fn note(&self, line: Line) {
        let before = self.record.borrow().trace.len();
        poll_fn(|_| match self.schedule.get().is_none() || self.is_next(&line) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        })
        .await;
        let trace = &mut self.record.borrow_mut().trace;
        let is_overtaken = matches!(line, Line::Resumed(_)) && trace.len() > before;
        self.reach_if(is_overtaken, "branches interleave");
        trace.push(line);
    }

    /// Runs `future` up to the place where the attempt `id` dropped it, if it did.
    async fn unless_dropped<T>(&self, id: Id, future: impl Future<Output = T>) -> Option<T> {
        let mut future = pin!(future);
        poll_fn(|context| match future.as_mut().poll(context) {
            Poll::Pending if self.is_next(&Line::Dropped(id)) => {
                self.record.borrow_mut().trace.push(Line::Dropped(id));
                Poll::Ready(None)
            }
            poll => poll.map(Some),
        })
        .await
    }

    fn is_next(&self, line: &Line) -> bool {
        let at = self.record.borrow().trace.len();
        self.schedule.get().is_some_and(|observed| observed.get(at) == Some(line))
    }

    fn reach(&self, case: &'static str) {
        self.cases.borrow_mut().push(case);
    }

    fn reach_if(&self, holds: bool, case: &'static str) {
        self.cases.borrow_mut().extend(holds.then_some(case));
    }
}
