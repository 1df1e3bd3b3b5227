//! The builder's methods for the app's database and for further named pools.

use sqlx::Pool;

use super::{AppBuilder, Located};
use crate::transaction::{AppPool, DatabaseOptions, SqlDatabase};

/// The name of the app's own database, as in `doctrine://default`.
pub(crate) const DEFAULT_DATABASE: &str = "default";

/// The pools that the builder was given, each with its name.
#[derive(Default)]
pub(crate) struct Databases {
    pub(crate) pools: Vec<Located<(String, AppPool)>>,
    pub(crate) options: DatabaseOptions,
}

impl AppBuilder {
    /// Gives the app its database, which handlers use through [`Tx`](crate::Tx).
    ///
    /// A transport with no other DSN keeps its messages there, as does one with
    /// `doctrine://default`. The toolkit opens a few connections of its own with the pool's
    /// settings, and switches a SQLite file to WAL.
    #[track_caller]
    pub fn database<DB: SqlDatabase>(self, pool: Pool<DB>) -> Self {
        self.named_database(DEFAULT_DATABASE, pool)
    }

    /// Adds a pool that a transport can name, as `doctrine://NAME`.
    #[track_caller]
    pub fn named_database<DB: SqlDatabase>(mut self, name: &str, pool: Pool<DB>) -> Self {
        self.databases.pools.push(Located::caller((name.to_owned(), AppPool::new(pool))));
        self
    }

    /// Sets the options of the app's database.
    pub fn database_options(mut self, options: DatabaseOptions) -> Self {
        self.databases.options = options;
        self
    }
}
