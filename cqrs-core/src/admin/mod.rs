//! The operations that the console and the dashboard share.
//!
//! [`backlog`] counts the messages in each transport, and [`messages`] finds and changes single ones, failed
//! or waiting. [`pause`] pauses a transport. [`jobs`], [`workflows`] and [`subscriptions`] list and show those.

pub(crate) mod backlog;
pub(crate) mod jobs;
pub(crate) mod messages;
pub(crate) mod pause;
pub(crate) mod subscriptions;
pub(crate) mod workflows;
