//! The app under test, as each process builds it.

use cqrs_core::{AppBuilder, TransportOptions};

use crate::workload::Load;
use crate::{on_mysql, on_postgres};

/// The transport in the app's database.
pub const LOCAL: &str = "local";
/// The transport outside it, which a unit of work reaches through the outbox.
pub const REMOTE: &str = "remote";
pub const TRANSPORTS: [&str; 2] = [LOCAL, REMOTE];

/// The topics in the same two places.
pub const TOPICS: [&str; 2] = ["local-sales", "remote-sales"];
/// The service that has subscriptions, and no worker until the round is over.
pub const ABSENT_SERVICE: &str = "absent";

pub struct ServiceName(pub String);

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

    /// The app with all loads, which is the service `billing`.
    pub fn app(&self) -> anyhow::Result<AppBuilder> {
        let loads =
            if self.is_mysql() { on_mysql::load::MODULE } else { on_postgres::load::MODULE };
        let options = OPTIONS
            .iter()
            .fold(TransportOptions::new(), |all, (name, value)| all.set(*name, value));
        let [local, remote] = self.with_options();
        Ok(self
            .service("billing", "subscriber")?
            .only_modules([loads])
            .provide(self.clone())
            .workflow_options(options)
            .transport(LOCAL, local)
            .transport(REMOTE, remote))
    }

    /// The other service that each worker's process runs.
    pub fn second_app(&self) -> anyhow::Result<AppBuilder> {
        self.service("shipping", "subscriber")
    }

    /// A service that has only the topics. `program` is a module of `services`.
    pub fn service(&self, name: &str, program: &str) -> anyhow::Result<AppBuilder> {
        let builder = match self.is_mysql() {
            true => on_mysql::load::builder(&self.database, program)?,
            false => on_postgres::load::builder(&self.database, program)?,
        };
        let [local, remote] = self.with_options();
        Ok(builder
            .service(name)
            .provide(ServiceName(name.to_owned()))
            .topic(TOPICS[0], local)
            .topic(TOPICS[1], remote))
    }

    /// The DSNs of what is in the app's database, and of what is outside it.
    fn with_options(&self) -> [String; 2] {
        let separator = if self.remote.contains('?') { '&' } else { '?' };
        let query = OPTIONS.map(|(name, value)| format!("{name}={value}")).join("&");
        [format!("doctrine://default?{query}"), format!("{}{separator}{query}", self.remote)]
    }
}
