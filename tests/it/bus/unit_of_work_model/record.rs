//! What is compared between the library and the model.

use super::tree::Id;

/// All that can be seen of one tree's run.
#[derive(Debug, Default, PartialEq)]
pub struct Record {
    /// What ran, with the results of attempts and the `SubscriberFailed` reports.
    pub trace: Vec<Line>,
    /// The routed messages in the order of the queue, each with its stamp.
    pub queued: Vec<(Id, Option<Id>)>,
    /// The committed rows, in the order of their insertion.
    pub rows: Vec<Id>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Line {
    /// A body begins. It sees its message's stamp if its handler takes `Context`.
    Began(Id, Option<Id>),
    /// A yield or a write has ended.
    Resumed(Id),
    /// An attempt has ended.
    Returned(Id, Result<(), Failure>),
    /// An attempt is about to drop its step.
    Dropped(Id),
    /// `SubscriberFailed`, with the last word of the handler's name.
    Reported { handler: String, causes: Vec<Id>, stamp: Option<Id> },
}

#[derive(Clone, Debug, PartialEq)]
pub enum Failure {
    /// With the `Fail` steps that its text names: none if the bus itself has refused something.
    Error(Vec<Id>),
    Panic(Id),
}

impl Failure {
    pub fn causes(&self) -> Vec<Id> {
        match self {
            Self::Error(causes) => causes.clone(),
            Self::Panic(id) => vec![*id],
        }
    }
}
