//! A schedule's last and next run, for `App::schedules`, the console and the dashboard.

use std::time::SystemTime;

use serde::{Serialize, Serializer};

use super::Schedule;
use super::tick::time_of;
use crate::message::BusError;

/// Where a schedule stands. See [`App::schedules`](crate::App::schedules).
#[derive(Clone, Debug, Serialize)]
pub struct ScheduleStatus {
    name: String,
    #[serde(serialize_with = "as_date")]
    last_run: Option<SystemTime>,
    #[serde(serialize_with = "as_date")]
    next_run: Option<SystemTime>,
    error: Option<String>,
}

fn as_date<S: Serializer>(time: &Option<SystemTime>, serializer: S) -> Result<S::Ok, S::Error> {
    time.map(|time| humantime::format_rfc3339_millis(time).to_string()).serialize(serializer)
}

impl ScheduleStatus {
    /// The path of the schedule's function, or the `name` in its attribute.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The last tick that was sent.
    pub fn last_run(&self) -> Option<SystemTime> {
        self.last_run
    }

    /// The next tick to be sent. It lies in the past while no worker runs, or while the tick is
    /// being retried.
    pub fn next_run(&self) -> Option<SystemTime> {
        self.next_run
    }

    /// Why the latest attempt failed, if it did.
    pub fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }
}

impl Schedule {
    pub(crate) async fn status(&self, now: i64) -> Result<ScheduleStatus, BusError> {
        let (_, mut progress) = self.read(now).await?;
        self.adopt_rule(&mut progress, now);
        let next = progress.claim.map(|claim| claim.tick).or_else(|| (self.rule)(progress.start()));
        Ok(ScheduleStatus {
            name: self.name().to_owned(),
            last_run: progress.last.map(time_of),
            next_run: next.map(time_of),
            error: progress.error,
        })
    }
}
