//! Decides where an app keeps its transactions, its events and its shared state.
//!
//! This takes two steps. [`StoragePlan::new`] picks the database before the transports are opened,
//! because they may live in it. [`StoragePlan::open`] runs afterwards, because the outbox and the
//! shared state depend on the transports.

use std::sync::Arc;

use super::catalog::Catalog;
use super::sourcing::needs_store;
use crate::app::AppBuilder;
use crate::app::error::Faults;
#[cfg(feature = "_sql")]
use crate::db::Schema;
use crate::registry::{Need, Needs, Site};
#[cfg(feature = "_sql")]
use crate::sourcing::backend::SqlBackend;
use crate::sourcing::backend::{EventStoreBackend, MemoryBackend};
use crate::transaction::AppDatabase;
#[cfg(feature = "_sql")]
use crate::transaction::{AppPool, DatabaseOptions};
use crate::transport::{Endpoint, Pools, SharedState};

/// The decisions about storage that precede the opening of the transports.
pub(super) struct StoragePlan {
    pub(super) pools: Pools,
    #[cfg(feature = "_sql")]
    database: Option<AppPool>,
    #[cfg(feature = "_sql")]
    options: DatabaseOptions,
    /// The location of the first thing that needs an event store, if anything does.
    store_needed_at: Option<Site>,
    /// Whether the event store may be in memory if the app has no database.
    may_use_memory: bool,
    #[cfg(feature = "_sql")]
    stores_stamps: bool,
}

/// The stores that an app ends up with.
#[derive(Default)]
pub(super) struct Storage {
    pub(super) shared_state: Option<SharedState>,
    pub(super) database: Option<Arc<AppDatabase>>,
    /// Where the records of jobs are: in the app's database, or else in that of all its queues.
    pub(super) job_database: Option<Arc<AppDatabase>>,
    pub(super) event_store: Option<Arc<dyn EventStoreBackend>>,
}

/// Lists every function and service constructor, with its location, its name for error messages and
/// its dependencies.
pub(super) fn dependents<'a>(
    builder: &'a AppBuilder,
    catalog: &'a Catalog,
) -> impl Iterator<Item = (Site, String, &'a Needs)> {
    let handlers =
        catalog.functions().map(|spec| (spec.site, format!("`{}`", spec.name), &spec.needs));
    handlers.chain(
        builder
            .services
            .iter()
            .map(|service| (service.site, "a service's constructor".to_owned(), &service.needs)),
    )
}

/// Reports each `Inbox` parameter in an app without a database.
pub(super) fn check_inboxes(
    builder: &AppBuilder,
    catalog: &Catalog,
    plan: &StoragePlan,
    faults: &mut Faults,
) {
    for (site, who, needs) in dependents(builder, catalog).filter(|_| !plan.has_database()) {
        if needs.all.iter().any(|need| matches!(need, Need::Inbox)) {
            faults.add_missing(
                site,
                format!("{who} takes `Inbox`, and the app has no database; add `.database(pool)`, with a sqlx pool on the same one"),
            );
        }
    }
}

impl StoragePlan {
    pub(super) fn new(builder: &AppBuilder, catalog: &Catalog, faults: &mut Faults) -> Self {
        let by_parameter = dependents(builder, catalog)
            .filter(|(_, _, needs)| needs_store(needs))
            .map(|(site, ..)| site);
        let store_needed_at = by_parameter
            .chain(catalog.projections.iter().map(|spec| spec.site))
            .chain(builder.events_in_memory)
            .next();
        let may_use_memory = builder.test_mode.is_some() || builder.events_in_memory.is_some();

        #[cfg(feature = "_sql")]
        let plan = {
            let needed = dependents(builder, catalog).flat_map(|(site, who, needs)| {
                needs.databases().map(move |driver| (site, who.clone(), driver))
            });
            let (database, pools) = builder.databases.resolve(
                &needed.collect::<Vec<_>>(),
                store_needed_at.is_some(),
                !may_use_memory,
                faults,
            );
            Self {
                pools,
                database,
                options: builder.databases.options,
                store_needed_at,
                may_use_memory,
                stores_stamps: !catalog.stored_stamps.0.is_empty(),
            }
        };
        #[cfg(not(feature = "_sql"))]
        let plan = Self { pools: Pools::default(), store_needed_at, may_use_memory };

        match (plan.has_database(), builder.events_in_memory, store_needed_at) {
            (true, Some(site), _) => faults.add(site, "events commit with the app's database, so they cannot be in memory; remove this, or `.database(..)`"),
            (false, _, Some(site)) if !may_use_memory => faults.add(site, "this needs an event store, and the app has no database; add `.database(pool)`"),
            _ => {}
        }
        plan
    }

    pub(super) fn has_database(&self) -> bool {
        #[cfg(feature = "_sql")]
        return self.database.is_some();
        #[cfg(not(feature = "_sql"))]
        false
    }

    /// Creates the stores, without connecting. `chosen` is the transport that `.shared_state(..)`
    /// names.
    #[cfg_attr(not(feature = "_sql"), expect(unused_variables))]
    pub(super) fn open(
        self,
        transports: &[Endpoint],
        chosen: Option<&Endpoint>,
        namespace: Option<&str>,
    ) -> Storage {
        // Prefer a transport that other processes can reach. If there is none, the state needs no
        // sharing anyway. A topic comes last, since other services may keep their state there too.
        let first = || {
            let all = transports.iter().filter_map(|one| Some((one.shared_state()?, one)));
            let rank = |(state, one): &(SharedState, &Endpoint)| {
                (!state.does_io, one.topic().is_some(), one.capabilities.lacks_shared_state)
            };
            all.min_by_key(rank).map(|(shared_state, _)| shared_state)
        };
        let shared_state = chosen.and_then(Endpoint::shared_state).or_else(first);
        #[cfg(feature = "_sql")]
        if let Some(pool) = self.database {
            let event_tables = match (self.store_needed_at, self.stores_stamps) {
                (None, _) => &[],
                (Some(_), false) => &Schema::EVENT_STORE[..3],
                (Some(_), true) => &Schema::EVENT_STORE[..],
            };
            let has_stamps = self.stores_stamps;
            let database =
                Arc::new(AppDatabase::new(pool, self.options, transports, event_tables, namespace));
            let is_in_database = chosen.is_none_or(|transport| {
                transport.queue.iter().any(|queue| database.local_queue(queue).is_some())
            });
            return Storage {
                shared_state: if is_in_database {
                    Some(database.shared_state())
                } else {
                    shared_state
                },
                event_store: database
                    .events
                    .clone()
                    .map(|database| Arc::new(SqlBackend { database, has_stamps }) as _),
                job_database: Some(Arc::clone(&database)),
                database: Some(database),
            };
        }
        let is_in_memory = self.store_needed_at.is_some() && self.may_use_memory;
        let event_store = is_in_memory.then(|| Arc::new(MemoryBackend::default()) as _);
        #[cfg(feature = "_sql")]
        let job_database = AppDatabase::for_jobs(self.options, transports).map(Arc::new);
        #[cfg(not(feature = "_sql"))]
        let job_database = None;
        Storage { shared_state, database: None, job_database, event_store }
    }
}

/// A program knows every transport that its crates name, such as another service's. If it has neither a DSN
/// nor a handler for one, then rows for that in the outbox are those of a program that does have a DSN.
/// Relaying them would put them into a queue that nobody reads.
#[cfg(feature = "_sql")]
pub(super) fn disown_foreign_outboxes(app: &crate::bus::AppInner) {
    let Some(database) = &app.database else { return };
    let is_read = |transport: &Endpoint| {
        transport.is_consumed
            && transport
                .queue
                .iter()
                .any(|queue| crate::worker::default_transports::has_handler_for(app, queue))
    };
    let foreign = app.transports.iter().filter(|it| it.has_default_dsn && !is_read(it));
    database.leave_outboxes_to_others(foreign.map(|it| Arc::clone(&it.name)).collect());
}
