//! The console, and the command `balances`, on the database in `DATABASE_URL`.

use std::env;
use std::process::ExitCode;

use anyhow::Context as _;
use contracts::Balances;
use cqrs_core::prelude::*;
use sqlx::PgPool;

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    let dsn = env::var("DATABASE_URL").context("DATABASE_URL")?;
    let pool = PgPool::connect(&dsn).await?;
    billing::migrate(&pool).await?;
    let app = App::builder().database(pool).require_module("billing").install()?;

    if env::args().nth(1).as_deref() != Some("balances") {
        return Ok(cqrs_core::console::run(&app).await);
    }
    for (account, cents) in query_bus().ask(Balances).await? {
        println!("{account} owes {cents}");
    }
    Ok(ExitCode::SUCCESS)
}
