//! Workflows: async functions that survive restarts. Their steps are the app's commands, and what they wait
//! for are its events.
//!
//! ```standalone_crate
//! use std::time::Duration;
//! use cqrs_core::prelude::*;
//! use cqrs_core::workflows::{Flow, Wait, WorkflowState, workflow};
//! use serde::{Deserialize, Serialize};
//!
//! #[as_message]
//! #[derive(Event, Serialize, Deserialize)]
//! struct SignedUp { user: u64 }
//!
//! #[as_message]
//! #[derive(Event, Serialize, Deserialize)]
//! struct Confirmed { user: u64 }
//!
//! #[as_message]
//! #[derive(Serialize, Deserialize)]
//! struct Remind { user: u64 }
//!
//! #[command_handler]
//! fn remind(Remind { user }: Remind) {
//!     println!("reminding {user}");
//! }
//!
//! #[workflow(name = "onboarding", key = user)]
//! async fn onboarding(start: SignedUp, flow: Flow, confirmed: Wait<Confirmed>) -> anyhow::Result<()> {
//!     if confirmed.next_within(Duration::from_secs(86_400)).await?.is_none() {
//!         flow.run(Remind { user: start.user }).await?;
//!     }
//!     Ok(())
//! }
//!
//! # #[tokio::main] async fn main() -> anyhow::Result<()> {
//! let app = cqrs_core::testing::TestApp::new(App::builder())?;
//! app.event_bus().publish(SignedUp { user: 7 }).await?;
//! app.drain().await;
//! assert_eq!(app.workflow("onboarding", 7).status().await?.state(), WorkflowState::Succeeded);
//! # Ok(()) }
//! ```
//!
//! | to | use |
//! |---|---|
//! | declare one | [`macro@workflow`] |
//! | run steps, sleep, race and compensate | [`Flow`] |
//! | wait for events | [`Wait`] |
//! | follow, cancel or repair an instance | [`App::workflow`](crate::App::workflow), or the [`Job`](crate::jobs::Job) of a command that starts one |
//!
//! The guide is `docs/workflows.md` in the repository.

// `definition` has what the attribute declares, and `intake` stores starts and events. `history` is the
// stored record of an instance, and `replay` runs a function against it. Neither does any I/O: that is left to
// `worker::execute::workflow`.
mod cache;
pub(crate) mod definition;
mod error;
mod flow;
pub(crate) mod history;
pub(crate) mod instance;
pub(crate) mod intake;
pub(crate) mod replay;
mod wait;

pub use cqrs_macros::workflow;

pub use self::error::StepError;
pub use self::flow::{Call, Flow, Step, Winner};
pub use self::instance::{Instance, WorkflowStatus};
pub use self::wait::Wait;
pub use crate::transaction::jobs::workflows::WorkflowState;
