//! Utilities for testing your own handlers.
//!
//! [`TestApp`] runs an app on in-memory transports, and records what it sends and publishes.
//! [`Stubs`] replaces handlers with closures, and [`TestApp::given`] starts a given-when-then test
//! of an aggregate.
//!
//! ```standalone_crate
//! use cqrs_core::prelude::*;
//! use cqrs_core::testing::TestApp;
//!
//! struct SignUp(&'static str);
//!
//! #[as_message(transport = "async")]
//! #[derive(serde::Serialize, serde::Deserialize)]
//! struct Welcome(String);
//!
//! #[command_handler]
//! async fn sign_up(command: SignUp, mail: Dispatch<Welcome>) -> anyhow::Result<()> {
//!     Ok(mail.dispatch(Welcome(command.0.into())).await?)
//! }
//!
//! #[command_handler]
//! fn welcome(_: Welcome) -> anyhow::Result<()> {
//!     anyhow::bail!("the mail server is down")
//! }
//!
//! # #[tokio::main] async fn main() -> anyhow::Result<()> {
//! let app = TestApp::new(App::builder())?;
//! app.command_bus().dispatch(SignUp("ada")).await?;
//! assert_eq!(app.sent::<Welcome>()[0].0, "ada");
//!
//! // Three retries, without their delays.
//! app.drain().await;
//! assert_eq!(app.failed().await[0].attempts(), 4);
//! # Ok(()) }
//! ```

mod app;
mod drain;
mod records;
mod scenario;
mod stubs;

pub use app::TestApp;
pub use records::{Failed, Sent};
pub use scenario::{Given, Then};
pub use stubs::{Stubs, stub_ask, stub_dispatch, stub_publish};
