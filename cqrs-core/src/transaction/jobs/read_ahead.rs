//! Finds out whether prefetched jobs are still open, just before they start.
//!
//! A job that reads its own record holds a slot meanwhile, so such reads share a round trip only with as many
//! as the worker has slots.

use std::time::Instant;

use super::Jobs;
use super::watcher::TICK;
use crate::codec::{Packet, header};
use crate::transport::Answer;

/// A read that is under way, or has been answered. It gives the time at which the job was found open.
pub(crate) struct ReadAhead(Answer<Option<Instant>>);

impl Jobs {
    /// Begins to read the packet's record, if it is a job's.
    pub(crate) fn read_ahead(&self, packet: &Packet) -> Option<ReadAhead> {
        let job = packet.header(header::JOB)?.parse().ok()?;
        Some(ReadAhead(self.open_checks.submit(job)))
    }
}

impl ReadAhead {
    /// Whether the job was open a moment ago. Otherwise its record has to be read.
    pub(super) async fn finds_open(self) -> bool {
        matches!(self.0.await, Ok(Some(found_at)) if found_at.elapsed() < TICK)
    }
}
