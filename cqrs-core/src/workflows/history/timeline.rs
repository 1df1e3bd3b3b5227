//! A history as operators read it. No field with `#[redact]` shows in it.

use std::collections::HashMap;

use serde::Serialize;
use serde_json::value::RawValue;

use super::progress::Open;
use super::{Entry, Json, Message, Pending, Request, Return, entries_of};
use crate::bus::AppInner;
use crate::clock::system_time;
use crate::message::redact;
use crate::transaction::jobs::workflows::HistoryRow;

/// One line of a timeline.
#[derive(Serialize)]
pub(crate) struct Moment {
    pub(crate) at: String,
    pub(crate) what: String,
    /// An input or a result.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) data: Option<Json>,
}

pub(crate) fn time(millis: i64) -> String {
    humantime::format_rfc3339_seconds(system_time(millis)).to_string()
}

impl Open {
    /// What the call waits for, and until when.
    pub(crate) fn describe(&self) -> String {
        let what = match &self.pending {
            Pending::Step(name) => format!("step {name}"),
            Pending::Compensation(name) => format!("compensation {name}"),
            Pending::Sleep => "sleep".to_owned(),
            Pending::Event(name) => format!("event {name}"),
        };
        match (self.job, self.until) {
            (Some((job, _)), _) => format!("{what}, as job {job}"),
            (_, Some(until)) if self.is_step() => {
                format!("{what}, to be tried again at {}", time(until))
            }
            (_, Some(until)) => format!("{what}, until {}", time(until)),
            _ => what,
        }
    }
}

struct Describer<'a> {
    app: &'a AppInner,
    /// For each call, what it is, and the fields that are hidden in its result.
    calls: HashMap<u32, (String, Vec<String>)>,
    /// The same for the workflow's own result.
    secrets: Vec<String>,
}

pub(crate) fn of(app: &AppInner, rows: &[HistoryRow]) -> Vec<Moment> {
    let mut describer = Describer { app, calls: HashMap::new(), secrets: Vec::new() };
    let mut moments = Vec::new();
    for row in rows {
        let lines = match entries_of(row) {
            Ok(entries) => entries.into_iter().map(|entry| describer.describe(entry)).collect(),
            Err(why) => vec![(why, None)],
        };
        moments.extend(
            lines.into_iter().map(|(what, json)| Moment {
                at: time(row.at),
                what,
                data: json
                    .filter(|json| json != "null")
                    .and_then(|json| RawValue::from_string(json).ok()),
            }),
        );
    }
    moments
}

/// The secrets of a command, and those of its output if that is a message too.
pub(crate) fn result_secrets(app: &AppInner, command: &str) -> Vec<String> {
    let Some(ty) = app.on_wire.get(command) else { return Vec::new() };
    let output = app.upcasters.known.iter().filter(|it| ty.output == it.key.id);
    output.flat_map(|wire| wire.secrets).chain(ty.secrets()).map(|key| (*key).to_owned()).collect()
}

/// A result that is no object has no field to hide.
pub(crate) fn redact_result(json: &RawValue, secrets: &[String]) -> String {
    let secrets: Vec<&str> = secrets.iter().map(String::as_str).collect();
    let has_fields = json.get().starts_with(['{', '[']) || secrets.contains(&redact::ALL);
    if has_fields { redact::json(json.get(), &secrets) } else { json.get().to_owned() }
}

impl Describer<'_> {
    fn redact(&self, message: &Message) -> Option<String> {
        Some(message.redacted(self.app.on_wire.get(&*message.name).map_or(&[], |ty| ty.secrets())))
    }

    fn result_secrets(&self, command: &Message) -> Vec<String> {
        [result_secrets(self.app, &command.name), command.secrets.to_vec()].concat()
    }

    fn name(&self, call: u32) -> &str {
        self.calls.get(&call).map_or("a call", |(name, _)| name)
    }

    fn call(&mut self, call: u32, request: &Request) -> (String, Option<String>) {
        let (name, rest, command) = match request {
            Request::Step(it) => (format!("step {}", it.name), " begins".to_owned(), Some(it)),
            Request::Compensation(it) => {
                (format!("compensation {}", it.name), " is noted".to_owned(), Some(it))
            }
            Request::Sleep { until, .. } => {
                ("sleep".to_owned(), format!(" until {}", time(*until)), None)
            }
            Request::Wait { event, until } => {
                let until = until.map(|it| format!(" until {}", time(it))).unwrap_or_default();
                (format!("wait for {event}"), until, None)
            }
        };
        let line = (format!("{name}{rest}"), command.and_then(|it| self.redact(it)));
        let secrets = command.map(|it| self.result_secrets(it)).unwrap_or_default();
        self.calls.insert(call, (name, secrets));
        line
    }

    fn describe(&mut self, entry: Entry) -> (String, Option<String>) {
        let what = match entry {
            Entry::Started { input, is_restart, .. } => {
                self.secrets = self.result_secrets(&input);
                let verb = if is_restart { "restarted with" } else { "started by" };
                return (format!("{verb} {}", input.name), self.redact(&input));
            }
            Entry::Called { call, request } => return self.call(call, &request),
            Entry::Completed { call, output } => {
                let secrets = self.calls.get(&call).map_or(&[][..], |(_, secrets)| secrets);
                return (
                    format!("{} has succeeded", self.name(call)),
                    Some(redact_result(&output, secrets)),
                );
            }
            Entry::Received { event, .. } => {
                return (format!("received {}", event.name), self.redact(&event));
            }
            Entry::Recorded { label: Some(label), value } => {
                return (format!("recorded {label}"), Some(redact_result(&value, &self.secrets)));
            }
            Entry::Returned(Return::Succeeded(json)) => {
                return ("returned".to_owned(), Some(redact_result(&json, &self.secrets)));
            }
            Entry::Returned(Return::Restarted(input)) => {
                return ("asked to restart".to_owned(), self.redact(&input));
            }
            Entry::Returned(Return::Failed(why)) => format!("returned an error: {why}"),
            Entry::Failed { call, error } => {
                format!("{} has failed for good: {error}", self.name(call))
            }
            Entry::Elapsed { call } => format!("{} has run out", self.name(call)),
            Entry::Interrupted => "told of the cancel".to_owned(),
            Entry::Recorded { .. } => "read the time".to_owned(),
            Entry::Changed { label } => format!("took the change {label}"),
            Entry::Dropped { call } => format!("{} is withdrawn", self.name(call)),
            Entry::CancelRequested => "asked to cancel".to_owned(),
            Entry::Sent { call, job, .. } => format!("{} is job {job}", self.name(call)),
            Entry::Retrying { call, error, until, .. } => {
                format!("{} is tried again at {}: {error}", self.name(call), time(until))
            }
            Entry::Parked { reason } => format!("parked: {reason}"),
            Entry::CompensationsRetried => "asked to retry the failed compensations".to_owned(),
            Entry::Terminated { reason } => reason,
        };
        (what, None)
    }
}
