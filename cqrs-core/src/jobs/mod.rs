//! Jobs: queued commands that somebody follows, and what steers queued messages besides.
//!
//! ```standalone_crate
//! use cqrs_core::jobs::JobState;
//! use cqrs_core::prelude::*;
//!
//! #[as_message(transport = "async", result)]
//! #[derive(serde::Serialize, serde::Deserialize)]
//! struct Export { year: u32 }
//!
//! #[command_handler(timeout = "10m")]
//! async fn export(Export { year }: Export, context: Context) -> String {
//!     context.progress(40).await;
//!     format!("{year}.csv")
//! }
//!
//! # #[tokio::main] async fn main() -> anyhow::Result<()> {
//! # let app = cqrs_core::testing::TestApp::new(App::builder())?;
//! let job = app.command_bus().start(Export { year: 2026 }).await?;
//! assert_eq!(job.status().await?.state(), JobState::Waiting);
//!
//! // Later, in any process.
//! let job = app.command_bus().job::<Export>(job.id());
//! assert_eq!(job.result().await?, "2026.csv");
//! # Ok(()) }
//! ```
//!
//! | to | use |
//! |---|---|
//! | follow or cancel a command | [`CommandBus::start`](crate::CommandBus::start), [`Job`] |
//! | run a command after many others | [`CommandBus::group`](crate::CommandBus::group), [`GroupOutcome`] |
//! | move, debounce or withdraw a message | [`Replace`], [`CommandBus::cancel_by_key`](crate::CommandBus::cancel_by_key) |
//! | drop a message that is too late | [`Expires`] |
//! | come back later | [`Defer`] |
//! | act when a message has failed for good | [`macro@failure_handler`], [`Failed`] |
//! | keep one tenant from delaying the others | [`FairnessKey`] |
//! | hold a transport's messages back | [`App::pause`](crate::App::pause) |
//!
//! The guide is `docs/jobs.md` in the repository.

mod buses;
mod group;
mod job;

pub use cqrs_macros::failure_handler;

pub use self::group::{Group, GroupBuilder, GroupStatus};
pub use self::job::{Job, JobStatus};
pub use crate::message::{Defer, Expires, FairnessKey, Replace};
pub use crate::transaction::jobs::{GroupOutcome, JobState};
pub use crate::worker::failed::{AttemptFailure, Failed};
