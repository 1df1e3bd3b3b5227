//! Topics: events that a service publishes without knowing who listens.
//!
//! ```standalone_crate
//! use cqrs_core::prelude::*;
//!
//! // In a crate that the services share.
//! #[as_message(topic = "orders", name = "orders.paid")]
//! #[derive(Event, serde::Serialize, serde::Deserialize)]
//! struct OrderPaid { order: u64 }
//!
//! // In the service `billing`.
//! #[event_subscriber]
//! fn send_invoice(paid: &OrderPaid) {
//!     println!("invoice for order {}", paid.order);
//! }
//!
//! # #[tokio::main] async fn main() -> anyhow::Result<()> {
//! let app = App::builder().service("billing").topic("orders", "in-memory://").build()?;
//! app.event_bus().publish(OrderPaid { order: 7 }).await?;
//! assert_eq!(app.subscriptions("orders").await?[0].lag(), 1);
//! assert_eq!(app.worker().until_empty().run().await?.handled(), 1);
//! # Ok(()) }
//! ```
//!
//! Each service with a subscriber or a workflow for one of a topic's events has a durable subscription,
//! under the name that [`service`](crate::AppBuilder::service) gives it. A subscription has its own retries and
//! failure store, and the service's workers compete for it. Wherever a transport is named, the topic's
//! name stands for that subscription.
//!
//! | to | use |
//! |---|---|
//! | choose the back end | [`AppBuilder::topic`](crate::AppBuilder::topic), or the variable `CQRS_TOPIC_<NAME>` |
//! | catch up on earlier events | [`TransportOptions::start_at_oldest`](crate::TransportOptions::start_at_oldest) |
//! | say how long events are kept | [`TransportOptions::retention`](crate::TransportOptions::retention) |
//! | see who lags behind | [`App::subscriptions`](crate::App::subscriptions) |
//! | retire a service | [`App::remove_subscription`](crate::App::remove_subscription) |

pub use crate::admin::subscriptions::SubscriptionStatus;
