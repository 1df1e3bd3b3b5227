//! One round: new databases and processes, faults, the recovery, and the checks.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use cqrs_core::App;
use futures_util::future::try_join_all;
use tokio::time::{sleep, timeout};

use crate::app::{Dsns, TRANSPORTS};
use crate::history::History;
use crate::journal::Time;
use crate::observer::Observer;
use crate::plan::Plan;
use crate::processes::{Process, SLOTS};
use crate::progress::{self, RECOVERY, STEADY};
use crate::proxy::{Link, Proxy};
use crate::servers::{Endpoint, Servers};
use crate::workload::{Id, Offer};
use crate::{inject, safety};

/// How often the supervisor looks for a process to start.
const SUPERVISION_INTERVAL: Duration = Duration::from_millis(500);

/// How often the pace is measured.
const MEASUREMENT_INTERVAL: Duration = Duration::from_secs(1);

pub struct Round<'a> {
    pub servers: &'a Servers,
    pub processes: Vec<Process>,
    pub proxy: Proxy,
    pub observer: Observer,
    pub folder: PathBuf,
    pub start: Time,
    /// How many operations each sender begins in a second.
    pub offer: Offer,
    pub timeline: RefCell<Vec<(Time, String)>>,
    pub history: tokio::sync::Mutex<History>,
    /// How many processes it has started.
    starts: Cell<u64>,
}

impl<'a> Round<'a> {
    pub async fn new(
        number: u64,
        offer: Offer,
        servers: &'a Servers,
        folder: PathBuf,
    ) -> anyhow::Result<Self> {
        std::fs::create_dir_all(&folder)?;
        let observer = Observer { dsns: servers.reset().await? };
        observer.create_effects().await?;
        observer.subscribe().await?;
        let (proxy, journal, start) = (Proxy::default(), folder.join("journal"), Time::now());
        let mut processes = Vec::new();
        for slot in SLOTS {
            let divert = async |endpoint, dsn: &str| {
                let server = servers.at(endpoint).port()?;
                let port = proxy.listen(Link(slot, endpoint), server).await?;
                anyhow::Ok(dsn.replace(&format!(":{server}"), &format!(":{port}")))
            };
            let database = divert(Endpoint::Database, &observer.dsns.database).await?;
            let remote = divert(Endpoint::Remote, &observer.dsns.remote).await?;
            processes.push(Process::new(slot, Dsns { database, remote }, &folder, &journal));
        }
        let history = History::new(number, start, &journal)?.into();
        let (timeline, starts) = Default::default();
        Ok(Self {
            servers,
            processes,
            proxy,
            observer,
            folder,
            start,
            offer,
            timeline,
            history,
            starts,
        })
    }

    /// Returns how long the recovery took. An error is a violation, or a failure of the test itself.
    pub async fn run(&self, plan: &Plan) -> anyhow::Result<Duration> {
        let recovery = tokio::select! {
            Err(error) = self.supervise() => Err(error),
            recovery = self.disturb(plan) => recovery,
        }?;
        // Senders first, so that the workers leave little behind. The silent connections are still there.
        for is_worker in [false, true] {
            let group = self.processes.iter().filter(|it| it.slot.is_worker() == is_worker);
            try_join_all(group.map(|process| self.stop(process))).await?;
        }
        self.proxy.close().await;
        self.drain().await?;

        let mut history = self.history.lock().await;
        history.refresh(&self.observer).await?;
        let violations = safety::violations(&history, &self.observer).await?;
        ensure!(violations.is_empty(), "safety is violated\n{}", violations.join("\n"));
        Ok(recovery)
    }

    pub fn note(&self, what: impl Into<String>) {
        self.timeline.borrow_mut().push((Time::now(), what.into()));
    }

    /// Stops a process, which has to exit in time and with success.
    pub async fn stop(&self, process: &Process) -> anyhow::Result<()> {
        let Some((pid, status)) = process.stop().await? else { return Ok(()) };
        self.judge_exit(process, pid, status, true).await
    }

    async fn disturb(&self, plan: &Plan) -> anyhow::Result<Duration> {
        self.full_pace(Duration::ZERO).await.context("before any fault")?;
        self.history.lock().await.disturbed.0 = Some(Time::now());
        inject::all(self, plan).await?;
        self.note("the faults have ended");
        let (mut from, mut recovery) = self.full_pace(STEADY).await.context("after the faults")?;
        if inject::thaw(self)? {
            let again = self.full_pace(STEADY).await.context("after the long freeze")?;
            (from, recovery) = (again.0, recovery.max(again.1));
        }
        self.history.lock().await.disturbed.1 = Some(from);
        Ok(recovery)
    }

    /// Waits until the pace has been full for `steady`. Returns when that began, and after how long.
    async fn full_pace(&self, steady: Duration) -> anyhow::Result<(Time, Duration)> {
        let since = Time::now();
        let mut full_from = None;
        loop {
            sleep(MEASUREMENT_INTERVAL).await;
            let mut history = self.history.lock().await;
            let now = Time::now();
            history.refresh(&self.observer).await?;
            let lag = progress::lag(self, &history, since, now);
            if lag.is_empty() {
                let from = *full_from.get_or_insert(now);
                if now - from >= steady {
                    self.note(format!("full pace since {:.1?}", from - self.start));
                    return Ok((from, from - since));
                }
            } else if now - since > RECOVERY {
                bail!("no full pace within {RECOVERY:?}\n{}", lag.join("\n"));
            } else {
                full_from = None;
            }
        }
    }

    /// Keeps each slot filled, as systemd or Kubernetes would.
    async fn supervise(&self) -> anyhow::Result<Infallible> {
        let round = self.history.lock().await.round;
        loop {
            for process in self.processes.iter().filter(|process| !process.is_taken.get()) {
                if let Some((pid, status)) = process.reap()? {
                    self.judge_exit(process, pid, status, false).await?;
                } else if process.pid().is_none() {
                    let first_id = Id::first(round, self.starts.replace(self.starts.get() + 1));
                    let pid = process.start(first_id, &self.offer)?;
                    self.note(format!("  {:?} starts as pid {pid}", process.slot));
                }
            }
            sleep(SUPERVISION_INTERVAL).await;
        }
    }

    async fn judge_exit(
        &self,
        process: &Process,
        pid: u32,
        status: ExitStatus,
        was_asked: bool,
    ) -> anyhow::Result<()> {
        let slot = process.slot;
        self.note(format!("  {slot:?} (pid {pid}) has ended with {status}"));
        let mut history = self.history.lock().await;
        history.read_journal()?;
        // A worker that cannot reach a transport at its start returns an error. And SIGTERM kills
        // one that does not listen for signals yet.
        let has_reached = |name: &&str| history.last_handled.contains_key(&(pid, (*name).into()));
        let is_starting = slot.is_worker() && !TRANSPORTS.iter().all(has_reached);
        // One whose servers do not take its last verdicts returns an error too.
        let is_disturbed = history.disturbed.1.is_none();
        let is_in_order = match status.code() {
            Some(0) => was_asked,
            Some(1) => is_starting || (was_asked && is_disturbed),
            Some(_) => false,
            None => was_asked && is_starting,
        };
        let reason = if was_asked { "when it was asked to stop" } else { "by itself" };
        ensure!(is_in_order, "{slot:?} (pid {pid}) has ended {reason}, with {status}");
        Ok(())
    }

    /// Handles what the workers have left, so that each repeated delivery has had its chance to do harm.
    async fn drain(&self) -> anyhow::Result<()> {
        let drain = async |app: &App| {
            loop {
                app.worker().schedules([""; 0]).until_empty().run().await?;
                // The worker does not wait for the deadlines of workflows.
                if !self.observer.has_timers().await? {
                    break;
                }
            }
            let second = self.observer.dsns.second_app()?.build()?;
            let drained = second.worker().until_empty().run().await;
            second.close().await;
            Ok(drained.map(drop)?)
        };
        let in_time = async |app: &App| timeout(RECOVERY, drain(app)).await?;
        self.observer.with_app(in_time).await.context("the queues cannot be emptied")
    }
}
