//! A stamp that is kept with the events of `bank`.

use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

#[derive(Debug, Stamp, Serialize, Deserialize)]
#[stamp(propagate, store)]
struct Tenant(String);

#[derive(Debug, Stamp, Serialize, Deserialize)]
struct User {
    id: u32,
}

/// Gives its stamps.
#[as_message]
#[derive(Serialize, Deserialize)]
struct WhoAmI;

#[command_handler]
fn who_am_i(_: WhoAmI, context: Context) -> String {
    let key = context.stamp::<cqrs_core::jobs::FairnessKey>().is_some();
    format!("{:?} {:?} {key}", context.stamp::<Tenant>(), context.stamp::<User>())
}
