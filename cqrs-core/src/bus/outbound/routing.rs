//! Decides which transports a message goes to, and which handlers are left to run in this process.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::bus::wiring::{AppInner, Entry, Handler};
use crate::message::text::{printable, suggest};
use crate::message::{
    BusError, Deduplicate, Delay, DelayUntil, ErrorKind, Expires, OrderingKey, Phase, Replace,
    RunInline, Sending, Stamps, Via,
};
use crate::transport::{Endpoint, units};

/// Names, for an error, a stamp that only a queue can honour.
fn queue_stamp(stamps: &Stamps) -> Option<&'static str> {
    let all = [
        (stamps.get::<Delay>().is_some(), "a `Delay`"),
        (stamps.get::<DelayUntil>().is_some(), "a `DelayUntil`"),
        (stamps.get::<OrderingKey>().is_some(), ORDERING_KEY),
    ];
    key_stamp(stamps).or(all.into_iter().find_map(|(has, what)| has.then_some(what)))
}

/// Names a stamp whose key the message holds until it has been handled.
fn key_stamp(stamps: &Stamps) -> Option<&'static str> {
    let replace = stamps.get::<Replace>().map(|_| "`Replace`");
    stamps.get::<Deduplicate>().map(|_| "`Deduplicate`").or(replace)
}

/// A workflow's start is no queued message, so nothing that steers one applies.
fn check_workflow_stamps(entry: &Entry, stamps: &Stamps) -> Result<(), BusError> {
    let is_in_group = matches!(stamps.get(), Some(Sending::Member(..) | Sending::Final));
    let others = [
        (stamps.get::<Via>().is_some(), "`Via`"),
        (stamps.get::<Expires>().is_some(), "`Expires`"),
        (is_in_group, "a place in a group"),
    ];
    let found =
        queue_stamp(stamps).or(others.into_iter().find_map(|(has, what)| has.then_some(what)));
    found.map_or(Ok(()), |what| Err(refusal(format!(
        "`{}` starts a workflow, and so cannot have {what}; use the workflow's `key` or `flow.sleep`, or start it from a queued command",
        entry.ty.name()
    ))))
}

const ORDERING_KEY: &str = "an ordering key";

/// Where one message goes. The default sends it nowhere, so that it is handled in this process.
#[derive(Default)]
pub(crate) struct Route<'a> {
    /// The message's own transports.
    pub(super) own: Vec<&'a Endpoint>,
    /// Further transports, for the subscribers that name them.
    pinned: Vec<&'a Endpoint>,
    pub(super) delay: Duration,
    /// The end of a `DelayUntil`, which does not move with the time of the commit.
    pub(super) until: Option<Instant>,
}

fn refusal(why: String) -> BusError {
    BusError::new(ErrorKind::Routing, why)
}

impl<'a> Route<'a> {
    pub(crate) fn find(
        app: &'a AppInner,
        entry: &Entry,
        stamps: &Stamps,
    ) -> Result<Self, BusError> {
        let mut route = Self::default();
        if entry.starts_workflow {
            check_workflow_stamps(entry, stamps)?;
        } else if entry.is_routed(stamps) && stamps.get::<RunInline>().is_none() {
            route.add_transports(app, entry, stamps)?;
            route.check_queue_stamps(entry, stamps)?;
            route.check_one_queue(entry, stamps)?;
            route.set_delay(app, entry, stamps)?;
        }
        Ok(route)
    }

    fn add_transports(
        &mut self,
        app: &'a AppInner,
        entry: &Entry,
        stamps: &Stamps,
    ) -> Result<(), BusError> {
        let name = entry.ty.name();
        for via in stamps.all::<Via>().map(Via::transport) {
            let transport = app.transport(via).ok_or_else(|| {
                let hint = suggest(via, app.transports.iter().map(|known| &*known.name));
                let via = printable(via);
                refusal(format!(
                    "`{name}` cannot go via `{via}`: the app has no such transport; {hint}"
                ))
            })?;
            if let Some(why) = entry.ty.why_unroutable().filter(|_| transport.queue.is_some()) {
                return Err(refusal(format!("`{name}` cannot go via `{via}`: {why}")));
            }
            if transport.queue.as_ref().is_some_and(|queue| queue.settings.workflow.is_some()) {
                return Err(refusal(format!(
                    "`{name}` cannot go via `{via}`, which is a workflow's own queue; name another transport"
                )));
            }
            if transport.topic().is_some() && entry.ty.topic() != Some(via) {
                return Err(refusal(format!(
                    "`{name}` cannot go via the topic `{via}`, which takes only the events that name it in their `#[as_message]`"
                )));
            }
            if !self.has(via) {
                self.own.push(transport);
            }
        }
        if let Some(topic) = entry.ty.topic().filter(|it| !self.own.is_empty() && !self.has(it)) {
            return Err(refusal(format!(
                "`Via` would keep `{name}` from the services on the topic `{topic}`; remove it, or add `Via::new(\"{topic}\")`"
            )));
        }
        if self.own.is_empty() {
            if let Some(missing) = &entry.missing_transport {
                let method = if entry.ty.topic().is_some() { "topic" } else { "transport" };
                return Err(refusal(format!(
                    "`{name}` is routed to `{missing}`, which this app lacks; add `.{method}(\"{missing}\", dsn)`"
                )));
            }
            self.own.extend(entry.route.iter().map(|index| &app.transports[*index]));
        }
        for pinned in entry.handlers.iter().filter_map(|one| one.options.transport.as_deref()) {
            if !self.has(pinned) {
                self.pinned.extend(app.transport(pinned));
            }
        }
        Ok(())
    }

    fn check_queue_stamps(&self, entry: &Entry, stamps: &Stamps) -> Result<(), BusError> {
        let name = entry.ty.name();
        let is_ordered = entry.ty.ordering_key().is_some() || stamps.get::<OrderingKey>().is_some();
        if let Some(what) = queue_stamp(stamps).or(is_ordered.then_some(ORDERING_KEY))
            && self.all().next().is_none()
        {
            return Err(refusal(format!(
                "`{name}` has {what} and no transport to wait in; route it, or add a `Via` stamp"
            )));
        }
        if let Some(what) = key_stamp(stamps).filter(|_| self.all().any(|it| it.topic().is_some()))
        {
            return Err(refusal(format!(
                "`{name}` goes to a topic, and so cannot have {what}, whose key no one service could free; remove the stamp"
            )));
        }
        let mut ordered = self.all().filter(|_| is_ordered);
        ordered.find_map(|one| one.ordering_refusal(name)).map(refusal).map_or(Ok(()), Err)
    }

    /// A job has one record, and a key of `Replace` one message. So neither can have copies.
    fn check_one_queue(&self, entry: &Entry, stamps: &Stamps) -> Result<(), BusError> {
        let is_job = stamps.get::<Sending>().is_some_and(|sending| *sending != Sending::Plain);
        let what = match stamps.get::<Replace>() {
            _ if is_job => "is sent as a job, or as a part of a group",
            Some(_) => "has `Replace`",
            None => return Ok(()),
        };
        let why = match self.queue_names().len() {
            0 if is_job => {
                "it would be handled in this process; route it to a transport".to_owned()
            }
            1 if is_job && self.runs_here() => {
                "it would also be handled in this process; take `sync://` out of its route"
                    .to_owned()
            }
            0 | 1 => return Ok(()),
            count => format!("it goes to {count}; choose one with a `Via` stamp"),
        };
        Err(refusal(format!(
            "`{}` {what}, and so needs exactly one queue, but {why}",
            entry.ty.name()
        )))
    }

    pub(crate) fn delay(&self) -> Duration {
        self.delay
    }

    fn set_delay(
        &mut self,
        app: &AppInner,
        entry: &Entry,
        stamps: &Stamps,
    ) -> Result<(), BusError> {
        let delay = stamps.get().map(|Delay(delay)| *delay);
        let left = stamps
            .get()
            .map(|DelayUntil(time)| time.duration_since(app.clock.now()).unwrap_or_default());
        for (wait, stamp) in [(delay, "a `Delay` of"), (left, "a `DelayUntil` in")] {
            if wait > Some(units::MAX_DURATION) {
                let name = entry.ty.name();
                let why = format!("`{name}` has {stamp} more than 100 years; check its unit");
                return Err(refusal(why));
            }
        }
        self.delay = delay.unwrap_or_default();
        if let Some(left) = left.filter(|left| *left > self.delay) {
            self.delay = left;
            self.until = Some(Instant::now() + left);
        }
        Ok(())
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &&Endpoint> {
        self.own.iter().chain(&self.pinned)
    }

    fn has(&self, name: &str) -> bool {
        self.all().any(|transport| &*transport.name == name)
    }

    /// Whether the message is handled in this process: it has no transport, or `sync://` is one.
    pub(crate) fn runs_here(&self) -> bool {
        self.own.is_empty() || self.own.iter().any(|transport| transport.queue.is_none())
    }

    /// The names of the transports in which the message will wait.
    pub(crate) fn queue_names(&self) -> Box<[Arc<str>]> {
        let queued = self.all().filter(|transport| transport.queue.is_some());
        queued.map(|transport| Arc::clone(&transport.name)).collect()
    }

    /// The after-commit subscribers that run in this process, and not in a worker.
    pub(crate) fn local_subscribers(&self, entry: &Entry) -> Vec<Arc<Handler>> {
        let hears_through_sync = |handler: &Handler| {
            let mut sync = self.all().enumerate().filter(|(_, one)| one.queue.is_none());
            sync.any(|(index, one)| handler.hears_from(&one.name, index >= self.own.len()))
        };
        let names_no_transport = |handler: &Handler| {
            handler.options.transport.is_none() && handler.options.from_transport.is_none()
        };
        let is_local = |handler: &&Arc<Handler>| {
            (self.own.is_empty() && names_no_transport(handler)) || hears_through_sync(handler)
        };
        entry.in_phase(Phase::AfterCommit).filter(is_local).cloned().collect()
    }
}
