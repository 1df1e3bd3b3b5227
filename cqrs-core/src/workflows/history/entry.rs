//! The entries of a history. As JSON, they are stored data.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::Message;
use crate::codec::Headers;
use crate::message::MessageId;
use crate::transaction::jobs::workflows::HistoryRow;

pub(crate) type Json = Box<RawValue>;

/// `call` is the number of a call, and times are in Unix milliseconds.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Entry {
    // The inputs. After each, the function is polled until it is idle.
    /// `headers` has the ids, the stamps and the trace of the message that has started the instance.
    Started {
        input: Message,
        headers: Headers,
        is_restart: bool,
    },
    Completed {
        call: u32,
        output: Json,
    },
    Failed {
        call: u32,
        error: String,
    },
    Received {
        call: u32,
        id: MessageId,
        event: Message,
    },
    /// A sleep has ended, or a wait has timed out.
    Elapsed {
        call: u32,
    },
    /// The steps have settled after a cancel, and every call fails from here on.
    Interrupted,

    // The outputs: what the function has done in such a poll.
    Called {
        call: u32,
        request: Request,
    },
    /// The value of `once`, or without a label that of `now`.
    Recorded {
        label: Option<String>,
        value: Json,
    },
    Changed {
        label: String,
    },
    Dropped {
        call: u32,
    },
    Returned(Return),

    // The rest, of which the function learns nothing.
    CancelRequested,
    /// A step has become a job. `token` is the id of the mail with its result.
    Sent {
        call: u32,
        job: MessageId,
        token: MessageId,
    },
    /// `failures` leaves out the attempts that use up no retry.
    Retrying {
        call: u32,
        attempts: u32,
        failures: u32,
        error: String,
        until: i64,
    },
    Parked {
        reason: String,
    },
    CompensationsRetried,
    Terminated {
        reason: String,
    },
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Request {
    Step(Message),
    Compensation(Message),
    Sleep { millis: u64, until: i64 },
    Wait { event: String, until: Option<i64> },
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Return {
    Succeeded(Json),
    Failed(String),
    Restarted(Message),
}

impl Entry {
    pub(crate) fn is_input(&self) -> bool {
        use Entry::*;
        matches!(
            self,
            Started { .. }
                | Completed { .. }
                | Failed { .. }
                | Received { .. }
                | Elapsed { .. }
                | Interrupted
        )
    }

    pub(crate) fn is_output(&self) -> bool {
        use Entry::*;
        matches!(
            self,
            Called { .. } | Recorded { .. } | Changed { .. } | Dropped { .. } | Returned(_)
        )
    }

    /// About how many bytes it takes.
    pub(crate) fn size(&self) -> usize {
        const OVERHEAD: usize = 80;
        OVERHEAD
            + match self {
                Self::Completed { output: json, .. }
                | Self::Recorded { value: json, .. }
                | Self::Returned(Return::Succeeded(json)) => json.get().len(),
                Self::Started { input: message, .. }
                | Self::Received { event: message, .. }
                | Self::Called {
                    request: Request::Step(message) | Request::Compensation(message),
                    ..
                }
                | Self::Returned(Return::Restarted(message)) => message.body.get().len(),
                Self::Failed { error, .. } | Self::Retrying { error, .. } => error.len(),
                _ => 0,
            }
    }
}

/// Reads one row of a history.
pub(crate) fn entries_of(row: &HistoryRow) -> Result<Vec<Entry>, String> {
    // serde's own text may quote a secret.
    serde_json::from_str(&row.entries).map_err(|error| {
        format!(
            "a row of its history cannot be read, at byte {}; if a later release has written it, upgrade cqrs-core",
            error.column()
        )
    })
}
