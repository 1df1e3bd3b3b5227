//! An event that only another program subscribes to. The variable `SALES` turns it on.

use cqrs_core::prelude::*;

#[as_message(transport = "billing")]
#[derive(Event, serde::Serialize, serde::Deserialize)]
struct OrderPaid(u32);
