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
];

/// An app with these handlers, on a pool with sqlx's defaults.
pub fn builder(dsn: &str) -> sqlx::Result<AppBuilder> {
    let pool = sqlx::Pool::<Db>::connect_lazy(dsn)?;
    Ok(App::builder().only_modules([module_path!()]).database(pool))
}

/// Writes the effect of one step of an operation.
async fn record(tx: &Tx<Db>, id: Id, step: &str) -> sqlx::Result<()> {
    let Time(now) = Time::now();
    let insert = format!("INSERT INTO effects (id, step, at) VALUES ({id}, '{step}', {now})");
    sqlx::raw_sql(AssertSqlSafe(insert)).execute(tx).await.map(drop)
}
