//! Random programs for handlers: what each one does, and what the handlers that it causes do.

use std::fmt;

use fastrand::Rng;

/// Unique in a tree. It names a trace line, a failure, a row, a message or a stamp.
pub type Id = u32;

/// The steps of a handler, or of one branch of a `join!`.
#[derive(Clone)]
pub struct Body {
    pub id: Id,
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug)]
pub enum Step {
    Yield(Id),
    /// Inserts a row through `Tx`. In an app without a database, it only yields.
    Write(Id),
    Fail(Id),
    Panic(Id),
    Dispatch(Request),
    DispatchAll(Vec<Request>),
    DispatchAfterCurrent(Request),
    Ask(Request),
    Raise(Through, Event),
    Flush,
    Send(Routed, Id),
    Join(Body, Body),
    Attempt(Attempt),
}

/// A command or a query.
#[derive(Clone, Debug)]
pub struct Request {
    pub params: Params,
    pub stamp: Option<Id>,
    pub body: Body,
}

#[derive(Clone, Debug)]
pub struct Event {
    pub params: Params,
    pub stamp: Option<Id>,
    /// In running order. With [`Params::None`] there are only the two after the commit.
    pub subscribers: Vec<(Role, Body)>,
}

/// Runs a step, notes its result, and swallows its error.
#[derive(Clone, Debug)]
pub struct Attempt {
    pub id: Id,
    pub catches_panics: bool,
    /// Drops the step the first time that it is pending after so many new trace lines.
    pub drop_after: Option<usize>,
    pub step: Box<Step>,
}

/// What a handler takes. The bus may treat one that takes nothing in a special way.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Params {
    None,
    /// `Events` and `Context`.
    Events,
    /// Those, and `Tx` if the app has a database.
    Tx,
}

/// An event's subscriber: one in each phase before the commit, and two after it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Save,
    Commit,
    First,
    Second,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Through {
    Bus,
    OwnEvents,
    /// The `Events` of the handler that dispatched this command, and is waiting for it.
    ParentEvents,
}

/// The ways to send a message to the transport.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Routed {
    Command,
    CommandAfterCurrent,
    Event,
}

impl Event {
    pub fn body(&self, role: Role) -> Option<&Body> {
        self.subscribers.iter().find(|(has, _)| *has == role).map(|(_, body)| body)
    }
}

/// One step to a line, indented by depth.
impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "body {}:", self.id)?;
        for step in &self.steps {
            f.write_str(&format!("\n{step:?}").replace('\n', "\n    "))?;
        }
        f.write_str("\n")
    }
}

/// Returns outermost calls, smallest first, so that the first one to fail is easy to read.
pub fn generate(rng: &mut Rng, count: usize) -> Vec<Attempt> {
    let mut trees = Vec::from_iter((0..count).map(|_| Generator { rng, last_id: 0 }.root()));
    // A root's id is drawn last, and so is the size of its tree.
    trees.sort_by_key(|root| root.id);
    trees
}

/// What the steps of a body can use.
#[derive(Clone, Copy)]
struct Place {
    params: Params,
    has_parent_events: bool,
    /// How many more levels of bodies may follow.
    depth: u32,
}

struct Generator<'a> {
    rng: &'a mut Rng,
    last_id: Id,
}

impl Generator<'_> {
    fn root(&mut self) -> Attempt {
        let depth = self.rng.u32(2..=4);
        let step = match self.rng.u32(..100) {
            0..64 => Step::Dispatch(self.command(depth, false)),
            64..72 => self.dispatch_all(depth, false),
            72..75 => Step::DispatchAfterCurrent(self.deferred(depth)),
            75..78 => Step::Ask(self.query(depth)),
            78..98 => Step::Raise(Through::Bus, self.event(depth)),
            _ => self.send(),
        };
        let drop_after = self.percent(25).then(|| self.rng.usize(..25));
        Attempt { id: self.id(), catches_panics: true, drop_after, step: Box::new(step) }
    }

    fn body(&mut self, place: Place, most_steps: usize) -> Body {
        let id = self.id();
        let count = self.rng.usize(most_steps / 3..=most_steps);
        let mut steps = Vec::from_iter((0..count).map(|_| self.step(place)));
        // By chance alone, a flush would seldom have anything to do.
        if place.params != Params::None && place.depth > 0 && self.percent(3 * most_steps as u32) {
            let raise = Step::Raise(Through::OwnEvents, self.event(place.depth));
            let at = self.rng.usize(..=steps.len());
            steps.splice(at..at, [raise, self.maybe_attempt(Step::Flush, 70)]);
        }
        // Subscribers are many and have short bodies. If they failed as often, few units would commit.
        if self.percent(4 * most_steps as u32) {
            steps.push(if self.percent(20) {
                Step::Panic(self.id())
            } else {
                Step::Fail(self.id())
            });
        }
        Body { id, steps }
    }

    fn step(&mut self, place: Place) -> Step {
        let Place { params, depth, .. } = place;
        let has_events = params != Params::None;
        match self.rng.u32(..if depth == 0 { 50 } else { 100 }) {
            0..12 if params == Params::Tx => Step::Write(self.id()),
            0..20 => Step::Yield(self.id()),
            20..32 => self.send(),
            32..38 if has_events => self.maybe_attempt(Step::Flush, 40),
            32..50 if depth == 0 && self.percent(50) => Step::Yield(self.id()),
            32..56 => {
                let through = match self.rng.u32(..3) {
                    0 if place.has_parent_events => Through::ParentEvents,
                    0 | 1 if has_events => Through::OwnEvents,
                    _ => Through::Bus,
                };
                Step::Raise(through, self.event(depth))
            }
            56..72 => self.nested_command(place),
            72..77 => {
                let all = self.dispatch_all(depth, has_events);
                self.maybe_attempt(all, 70)
            }
            77..83 => Step::DispatchAfterCurrent(self.deferred(depth)),
            83..87 => {
                let ask = Step::Ask(self.query(depth));
                self.maybe_attempt(ask, 90)
            }
            _ => Step::Join(self.branch(place), self.branch(place)),
        }
    }

    /// Most branches have a nested command. Their other steps run beside the sibling's command.
    fn branch(&mut self, place: Place) -> Body {
        let mut body = self.body(Place { depth: place.depth - 1, ..place }, 2);
        if self.percent(80) {
            let at = self.rng.usize(..=body.steps.len().saturating_sub(1));
            body.steps.insert(at, self.nested_command(place));
        }
        body
    }

    fn nested_command(&mut self, place: Place) -> Step {
        let command = self.command(place.depth, place.params != Params::None);
        self.maybe_attempt(Step::Dispatch(command), 75)
    }

    fn maybe_attempt(&mut self, step: Step, percent: u32) -> Step {
        if !self.percent(percent) {
            return step;
        }
        let drop_after = self.percent(25).then(|| self.rng.usize(..4));
        let catches_panics = self.percent(60);
        Step::Attempt(Attempt { id: self.id(), catches_panics, drop_after, step: Box::new(step) })
    }

    fn command(&mut self, depth: u32, has_parent_events: bool) -> Request {
        let params = self.params();
        let body = self.body(Place { params, has_parent_events, depth: depth - 1 }, 5);
        Request { params, stamp: self.stamp(), body }
    }

    fn deferred(&mut self, depth: u32) -> Request {
        Request { stamp: None, ..self.command(depth, false) }
    }

    /// The commands have one type, and so the same parameters.
    fn dispatch_all(&mut self, depth: u32, has_parent_events: bool) -> Step {
        let place = Place { params: self.params(), has_parent_events, depth: depth - 1 };
        let count = self.rng.usize(1..=3);
        let command = |_| Request { params: place.params, stamp: None, body: self.body(place, 3) };
        Step::DispatchAll((0..count).map(command).collect())
    }

    fn query(&mut self, depth: u32) -> Request {
        let params = if self.rng.bool() { Params::None } else { Params::Events };
        let mut body = self.body(Place { params, has_parent_events: false, depth: depth - 1 }, 2);
        if depth > 1 && self.percent(40) {
            let inner = match self.rng.bool() {
                true => Step::Ask(self.query(depth - 1)),
                false => Step::Dispatch(self.command(1, false)),
            };
            body.steps.insert(0, inner);
        }
        Request { params, stamp: self.stamp(), body }
    }

    fn event(&mut self, depth: u32) -> Event {
        let params = self.params();
        let place = Place { params, has_parent_events: false, depth: depth.saturating_sub(1) };
        let roles = [Role::Save, Role::Commit, Role::First, Role::Second];
        let roles = if params == Params::None { &roles[2..] } else { &roles[..] };
        let subscriber = |role: &Role| {
            let most_steps = if depth == 0 { 0 } else { self.rng.usize(..=3) };
            (*role, self.body(place, most_steps))
        };
        let subscribers = roles.iter().map(subscriber).collect();
        Event { params, stamp: self.stamp(), subscribers }
    }

    fn send(&mut self) -> Step {
        let ways = [Routed::Command, Routed::CommandAfterCurrent, Routed::Event];
        Step::Send(self.rng.choice(ways).unwrap(), self.id())
    }

    fn params(&mut self) -> Params {
        self.rng.choice([Params::None, Params::Events, Params::Tx, Params::Tx]).unwrap()
    }

    fn stamp(&mut self) -> Option<Id> {
        self.percent(20).then(|| self.id())
    }

    fn percent(&mut self, chance: u32) -> bool {
        self.rng.u32(..100) < chance
    }

    fn id(&mut self) -> Id {
        self.last_id += 1;
        self.last_id
    }
}
