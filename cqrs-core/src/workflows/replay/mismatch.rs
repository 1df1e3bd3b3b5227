//! Says how a function and its history differ.

use crate::workflows::history::{Entry, Request, Return};

/// What the function does in an output, as the end of a sentence.
pub(super) fn describe(output: &Entry, secrets: &[&str]) -> String {
    match output {
        Entry::Called { request: Request::Step(step), .. } => {
            format!("runs {}", step.shown(secrets))
        }
        Entry::Called { request: Request::Compensation(step), .. } => {
            format!("notes the compensation {}", step.shown(secrets))
        }
        Entry::Called { request: Request::Sleep { .. }, .. } => "sleeps".to_owned(),
        Entry::Called { request: Request::Wait { event, until }, .. } => {
            format!(
                "waits for `{event}` {} a timeout",
                if until.is_some() { "with" } else { "without" }
            )
        }
        Entry::Recorded { label: Some(label), .. } => format!("calls `once` with `{label}`"),
        Entry::Recorded { .. } => "reads the time".to_owned(),
        Entry::Returned(Return::Succeeded(_)) => "returns a result".to_owned(),
        Entry::Returned(Return::Failed(_)) => "returns an error".to_owned(),
        Entry::Returned(Return::Restarted(_)) => "restarts".to_owned(),
        _ => "drops a call that it has begun".to_owned(),
    }
}

/// The reason for parking. `None` on either side means that it does nothing more at that point.
pub(super) fn reason(
    recorded: Option<&Entry>,
    current: Option<&Entry>,
    secrets: &[&str],
) -> String {
    let [recorded, current] = [recorded, current]
        .map(|it| it.map_or("does nothing more".to_owned(), |it| describe(it, secrets)));
    format!(
        "the code does not fit the history: where that {recorded}, the code {current}; deploy code that fits, \
         guard the change with `flow.changed`, or take what differs between runs from `flow.now` or `flow.once`"
    )
}
