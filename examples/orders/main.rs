//! An order service whose writes and messages commit together.
//!
//! It runs on a temporary SQLite file, or with `--features postgres` on the database that `DATABASE_URL` names.

#![allow(
    clippy::duplicate_mod,
    reason = "a real program picks one database, and has the service once"
)]

#[path = "."]
mod on_sqlite {
    type Db = sqlx::Sqlite;
    pub mod service;
}

#[cfg(feature = "postgres")]
#[path = "."]
mod on_postgres {
    type Db = sqlx::Postgres;
    pub mod service;
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let url = std::env::var("DATABASE_URL")
        .unwrap_or_else(|_| format!("sqlite://{}/orders.db?mode=rwc", folder.path().display()));
    if url.starts_with("postgres") {
        #[cfg(feature = "postgres")]
        return on_postgres::service::run(&url).await;
        #[cfg(not(feature = "postgres"))]
        anyhow::bail!(
            "`DATABASE_URL` names PostgreSQL; run this example with `--features postgres`"
        );
    }
    on_sqlite::service::run(&url).await
}
