//! Marks a packet as a job's, as replaceable or as expiring, and says what its commit has to store.

use crate::bus::wiring::AppInner;
use crate::clock::later;
use crate::codec::{Packet, header, keys};
use crate::message::{BusError, Deduplicate, Envelope, ErrorKind, Expires, Replace, Sending};
use crate::transaction::jobs::workflows::{Follower, stored_json};
use crate::transaction::jobs::{JobName, KeyClaim, Tracking};

pub(super) fn track(
    app: &AppInner,
    envelope: &Envelope,
    packet: &mut Packet,
) -> Result<Option<Box<Tracking>>, BusError> {
    let (name, stamps) = (envelope.name(), &envelope.parts.stamps);
    let start_by = stamps.get().map(|Expires(time)| later(app.clock.queue_millis(), *time));
    if let Some(time) = start_by {
        packet.set_header(header::EXPIRES, time);
    }

    let job = match stamps.get() {
        Some(Sending::Job) => Some(JobName::of(envelope.id())),
        Some(Sending::Member(group, number)) => Some(JobName::member(*group, *number)),
        Some(Sending::Final | Sending::Plain) | None => None,
    };
    if let Some(job) = job {
        app.jobs_for(format_args!("the job `{name}`"))?;
        packet.set_header(header::JOB, job);
    }

    let follower = stamps.get::<Follower>().cloned();
    if let Some(follower) = &follower {
        packet.set_header(header::FOLLOWER, stored_json(follower));
    }
    let key = stamps.get().map(|stamp| claim(app, envelope, stamp)).transpose()?;
    if let Some(key) = &key {
        packet.set_header(header::REPLACE, &key.name);
    }
    Ok((job.is_some() || key.is_some())
        .then(|| Box::new(Tracking { job, start_by, key, follower })))
}

fn claim(app: &AppInner, envelope: &Envelope, stamp: &Replace) -> Result<KeyClaim, BusError> {
    let (name, stamps) = (envelope.name(), &envelope.parts.stamps);
    let refusal = |why: &str| {
        BusError::new(ErrorKind::Routing, format!("`{name}` cannot have `Replace`: {why}"))
    };
    if stamps.get::<Deduplicate>().is_some()
        || envelope.parts.ty.wire().is_some_and(|it| it.unique.is_some())
    {
        return Err(refusal(
            "it is deduplicated, which keeps the earlier message; choose one of the two",
        ));
    }
    if stamps.get() == Some(&Sending::Final) {
        return Err(refusal("it is a group's final command; cancel the group instead"));
    }
    let jobs = app.jobs_for(format_args!("`Replace` on `{name}`"))?;
    let key = keys::check_size(envelope, stamp.key.clone(), "key of `Replace`")?;
    Ok(KeyClaim { name: jobs.key_name(&key), max_wait: stamp.max_wait, is_withdrawn: false })
}
