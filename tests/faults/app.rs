//! The app under test, as each process builds it.

use cqrs_core::{AppBuilder, TransportOptions};

use crate::workload::Load;
use crate::{on_mysql, on_postgres};

/// The transport in the app's database.
pub const LOCAL: &str = "local";
/// The transport outside it, which a unit of work reaches through the outbox.
pub const REMOTE: &str = "remote";
pub const TRANSPORTS: [&str; 2] = [LOCAL, REMOTE];

/// All that is not at its default. The lease is short, so that a dead worker's messages return in
/// time. At the default interval, idle polls would take most of a debug build's CPU time.
const OPTIONS: [(&str, &str); 2] = [("redeliver_timeout", "8s"), ("poll_interval", "400ms")];

/// Where a process finds its servers.
#[derive(Clone, clap::Args)]
pub struct Dsns {
    /// The app's database
    #[arg(long)]
    pub database: String,
    /// The transport outside it
    #[arg(long)]
    pub remote: String,
}

impl Dsns {
    pub fn is_mysql(&self) -> bool {
        self.database.starts_with("mysql")
    }

    pub fn is_remote_sql(&self) -> bool {
        ["postgres", "mysql"].iter().any(|scheme| self.remote.starts_with(scheme))
    }

    pub fn loads(&self) -> &'static [&'static dyn Load] {
        if self.is_mysql() { on_mysql::load::ALL } else { on_postgres::load::ALL }
    }

    pub fn app(&self) -> anyhow::Result<AppBuilder> {
        let builder = match self.is_mysql() {
            true => on_mysql::load::builder(&self.database)?,
            false => on_postgres::load::builder(&self.database)?,
        };
        let separator = if self.remote.contains('?') { '&' } else { '?' };
        let query = OPTIONS.map(|(name, value)| format!("{name}={value}")).join("&");
        let options = OPTIONS
            .iter()
            .fold(TransportOptions::new(), |all, (name, value)| all.set(*name, value));
        Ok(builder
            .provide(self.clone())
            .workflow_options(options)
            .transport(LOCAL, format!("doctrine://default?{query}"))
            .transport(REMOTE, format!("{}{separator}{query}", self.remote)))
    }
}
