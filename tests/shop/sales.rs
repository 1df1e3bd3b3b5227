//! An event that only another program hears.

use cqrs_core::prelude::*;

#[as_message(transport = "billing")]
#[derive(Event, serde::Serialize, serde::Deserialize)]
struct OrderPaid(u32);
