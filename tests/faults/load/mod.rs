//! The load, with a file for each feature. It is compiled once for each database.

mod checkouts;
mod deduplication;
mod direct;
mod groups;
mod jobs;
mod ordering;
mod orders;
mod sourcing;
mod ticks;
mod topics;

use cqrs_core::AppBuilder;
use cqrs_core::prelude::*;
use sqlx::AssertSqlSafe;

use super::Db;
use crate::journal::Time;
use crate::workload::{Id, Load};

pub const ALL: &[&dyn Load] = &[
    &checkouts::Checkouts,
    &deduplication::Deduplication,
    &direct::Direct,
    &groups::Groups,
    &jobs::Jobs,
    &ordering::Ordering,
    &orders::Orders,
    &sourcing::Sourcing,
    &ticks::Ticks,
    &topics::Topics,
];

pub const MODULE: &str = module_path!();

/// An app with the handlers of one of the `services`, on a pool with sqlx's defaults.
pub fn builder(dsn: &str, program: &str) -> sqlx::Result<AppBuilder> {
    let pool = sqlx::Pool::<Db>::connect_lazy(dsn)?;
    let modules = ["contracts", program].map(|name| format!("{}::{name}", super::services::MODULE));
    Ok(App::builder().only_modules(modules).database(pool))
}

/// Writes the effect of one step of an operation.
pub(super) async fn record(tx: &Tx<Db>, id: Id, step: &str) -> sqlx::Result<()> {
    let Time(now) = Time::now();
    let insert = format!("INSERT INTO effects (id, step, at) VALUES ({id}, '{step}', {now})");
    sqlx::raw_sql(AssertSqlSafe(insert)).execute(tx).await.map(drop)
}
