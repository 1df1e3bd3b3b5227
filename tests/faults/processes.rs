//! Starts, signals and supervises the senders and the workers.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::Context;
use rustix::process::{Pid, Signal, kill_process};
use tokio::time::{Instant, sleep};

use crate::app::Dsns;
use crate::workload::{Id, Offer};

/// How long a process may take to exit, once it has been asked to.
pub const EXIT_LIMIT: Duration = Duration::from_secs(15);

/// A place that a supervisor keeps filled with a process.
#[derive(Clone, Copy, PartialEq)]
pub enum Slot {
    Sender(u8),
    Worker(u8),
}

pub const SLOTS: [Slot; 5] =
    [Slot::Sender(1), Slot::Sender(2), Slot::Worker(1), Slot::Worker(2), Slot::Worker(3)];

impl Slot {
    pub fn is_worker(self) -> bool {
        matches!(self, Self::Worker(_))
    }
}

impl fmt::Debug for Slot {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sender(number) => write!(formatter, "sender-{number}"),
            Self::Worker(number) => write!(formatter, "worker-{number}"),
        }
    }
}

/// A command line that starts this program in a role.
pub fn command(dsns: &Dsns) -> std::io::Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["play", "--database", &dsns.database, "--remote", &dsns.remote]);
    Ok(command)
}

/// The process in a slot. It is killed when this is dropped.
pub struct Process {
    pub slot: Slot,
    dsns: Dsns,
    log: PathBuf,
    journal: PathBuf,
    child: RefCell<Option<Child>>,
    /// Set while a fault has the process, which is then neither supervised nor expected to work.
    pub is_taken: Cell<bool>,
}

impl Process {
    pub fn new(slot: Slot, dsns: Dsns, folder: &Path, journal: &Path) -> Self {
        let (log, journal) = (folder.join(format!("{slot:?}.log")), journal.to_owned());
        Self { slot, dsns, log, journal, child: RefCell::new(None), is_taken: Cell::new(false) }
    }

    pub fn pid(&self) -> Option<u32> {
        self.child.borrow().as_ref().map(Child::id)
    }

    pub fn start(&self, first_id: Id, offer: &Offer) -> anyhow::Result<u32> {
        let mut log = File::options().create(true).append(true).open(&self.log)?;
        let mut command = command(&self.dsns)?;
        match self.slot {
            Slot::Sender(_) => command
                .arg("sender")
                .arg(&self.journal)
                .arg(first_id.to_string())
                .args(offer.arguments()),
            Slot::Worker(_) => command.arg("worker").arg(&self.journal),
        };
        command.stdin(Stdio::piped()).stdout(log.try_clone()?).stderr(log.try_clone()?);
        let pid = self.child.borrow_mut().insert(command.spawn()?).id();
        writeln!(log, "--- pid {pid}")?;
        Ok(pid)
    }

    /// Only a process that has not been reaped is signalled, so its id cannot be another's.
    pub fn signal(&self, signal: Signal) -> anyhow::Result<()> {
        if let Some(child) = &*self.child.borrow() {
            kill_process(Pid::from_child(child), signal)?;
        }
        Ok(())
    }

    pub fn kill(&self) {
        if let Some(mut child) = self.child.take() {
            _ = (child.kill(), child.wait());
        }
    }

    /// Empties the slot if its process has exited, and returns how it did.
    pub fn reap(&self) -> anyhow::Result<Option<(u32, ExitStatus)>> {
        let mut slot = self.child.borrow_mut();
        let Some(child) = slot.as_mut() else { return Ok(None) };
        let exit = child.try_wait()?.map(|status| (child.id(), status));
        slot.take_if(|_| exit.is_some());
        Ok(exit)
    }

    /// Asks the process to end, a worker by SIGTERM and a sender by closing its input, and waits.
    /// Returns `None` for an empty slot.
    pub async fn stop(&self) -> anyhow::Result<Option<(u32, ExitStatus)>> {
        let Some(pid) = self.pid() else { return Ok(None) };
        match self.slot {
            Slot::Sender(_) => drop(self.child.borrow_mut().as_mut().map(|it| it.stdin.take())),
            Slot::Worker(_) => self.signal(Signal::TERM)?,
        }
        let (asked, mut exit) = (Instant::now(), None);
        while exit.is_none() && asked.elapsed() < EXIT_LIMIT {
            sleep(Duration::from_millis(50)).await;
            exit = self.reap()?;
        }
        let slot = self.slot;
        exit.map(Some).with_context(|| {
            format!("{slot:?} (pid {pid}) still runs {EXIT_LIMIT:?} after it was asked to stop")
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
