//! An instance's history: one sequence of its function's calls, and of their completions.

mod entry;
mod message;
mod progress;
pub(crate) mod timeline;

pub(crate) use self::entry::{Entry, Json, Request, Return, entries_of};
pub(crate) use self::message::{Message, checked_json};
pub(crate) use self::progress::{Cancel, Conclusion, Pending, Progress};
