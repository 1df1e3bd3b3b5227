//! Reads the records of prefetched jobs and workflows, just before they start.
//!
//! A job that reads its own record holds a slot meanwhile, so such reads share a round trip only with as many
//! as the worker has slots.

use std::time::{Duration, Instant};

use super::Jobs;
use super::watcher::TICK;
use super::workflows::{Known, Loaded, WakeUp};
use crate::codec::{Packet, header};
use crate::transport::Answer;

/// For how long an instance that has been read ahead may be used. A later cancel reaches it after its first step.
const MAX_INSTANCE_AGE: Duration = Duration::from_millis(100);

/// A read that is under way, or has been answered.
pub(crate) enum ReadAhead {
    /// It gives the time at which the job was found open.
    Job(Answer<Option<Instant>>),
    /// With the time of the request, also by the app's clock.
    Instance(Answer<Option<Loaded>>, Box<(Instant, i64)>),
}

impl Jobs {
    /// Begins to read the packet's record, if it is a job's or a wake-up.
    pub(crate) fn read_ahead(&self, packet: &Packet, is_for_workflow: bool) -> Option<ReadAhead> {
        if !is_for_workflow {
            let job = packet.header(header::JOB)?.parse().ok()?;
            return Some(ReadAhead::Job(self.open_checks.submit(job)));
        }
        let wake_up = WakeUp::read(packet).filter(|_| packet.header(header::TIMER).is_none())?;
        let asked_at = Box::new((Instant::now(), self.now()));
        Some(ReadAhead::Instance(
            self.instances.submit((wake_up.instance, Known::Nothing)),
            asked_at,
        ))
    }
}

impl ReadAhead {
    /// Whether the job was open a moment ago. Otherwise its record has to be read.
    pub(super) async fn finds_open(self) -> bool {
        let Self::Job(answer) = self else { return false };
        matches!(answer.await, Ok(Some(found_at)) if found_at.elapsed() < TICK)
    }

    /// The instance with its first rows, and a time before they were read. `None` if it has to be read again.
    pub(super) async fn into_instance(self) -> Option<(Loaded, i64)> {
        let Self::Instance(answer, asked_at) = self else { return None };
        let (instant, now) = *asked_at;
        Some((answer.await.ok()?.filter(|_| instant.elapsed() < MAX_INSTANCE_AGE)?, now))
    }
}
