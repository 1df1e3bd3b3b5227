//! Picks the app's database from the builder's pools, and checks it against each `Tx` parameter.

use crate::app::builder::{DEFAULT_DATABASE, Databases, Located};
use crate::app::error::Faults;
use crate::message::descriptor::TypeKey;
use crate::message::text::{bare_name, printable};
use crate::registry::Site;
use crate::transaction::AppPool;
use crate::transport::Pools;

impl Databases {
    /// Warns if the options of the app's pool let a power cut undo its commits.
    pub(super) fn check_durability(&self, faults: &mut Faults) {
        for Located { site, value: (_, pool) } in
            self.pools.iter().filter(|pool| pool.value.0 == DEFAULT_DATABASE)
        {
            if let Some(fix) = pool.source.missing_sync {
                faults.warn(*site, crate::transaction::sync_warning(fix));
            }
        }
    }

    /// Returns the app's own pool, and all pools by name.
    ///
    /// `needed` lists each `Tx` parameter: its location, who takes it, and its driver. If
    /// `may_default` is set, an app without a pool can fall back to the default SQLite file.
    pub(super) fn resolve(
        &self,
        needed: &[(Site, String, TypeKey)],
        has_events: bool,
        may_default: bool,
        faults: &mut Faults,
    ) -> (Option<AppPool>, Pools) {
        let mut pools = Pools::default();
        for Located { site, value: (name, pool) } in &self.pools {
            if pools.0.insert(name.clone(), pool.source.clone()).is_some() {
                faults.add(*site, format!("the app has a database `{}` already; give a further one a name with `.named_database(..)`", printable(name)));
            }
        }
        let given = self
            .pools
            .iter()
            .find(|pool| pool.value.0 == DEFAULT_DATABASE)
            .map(|pool| pool.value.1.clone());
        let own = given.or_else(|| may_default.then(|| default_sqlite_pool(needed, has_events))?);
        if let Some(pool) = &own {
            pools.0.insert(DEFAULT_DATABASE.to_owned(), pool.source.clone());
        }

        for (site, who, driver) in needed {
            let taken = format!("{who} takes `Tx<{}>`", bare_name(driver.path()));
            match &own {
                None => faults.add_missing(
                    *site,
                    format!("{taken}, and the app has no database; add `.database(pool)`"),
                ),
                Some(pool) if pool.driver.id != driver.id => {
                    faults.add(
                        *site,
                        format!(
                            "{taken}, and the app's database is `{}`; change one of the two",
                            bare_name(pool.driver.path())
                        ),
                    );
                }
                Some(_) => {}
            }
        }
        (own, pools)
    }
}

/// Returns a pool for the default SQLite file, if something takes `Tx<Sqlite>`, or if the app needs
/// an event store and takes no `Tx` at all.
#[cfg(feature = "sqlite")]
fn default_sqlite_pool(needed: &[(Site, String, TypeKey)], has_events: bool) -> Option<AppPool> {
    let needs_sqlite = needed.iter().any(|(_, _, driver)| driver.is::<sqlx::Sqlite>());
    let is_needed = needs_sqlite || (has_events && needed.is_empty());
    is_needed.then(|| {
        tracing::info!(target: crate::LOG, "no database is set, so the SQLite file `cqrs.db` in the working directory is it; choose one with `.database(pool)`");
        AppPool::new(crate::db::default_pool(crate::transport::LOCAL_FILE))
    })
}

#[cfg(not(feature = "sqlite"))]
fn default_sqlite_pool(_: &[(Site, String, TypeKey)], _: bool) -> Option<AppPool> {
    None
}
