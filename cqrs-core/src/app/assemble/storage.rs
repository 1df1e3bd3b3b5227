//! Decides where an app keeps its transactions, its events and its shared state.

use std::sync::Arc;

use super::catalog::Catalog;
use super::sourcing::needs_store;
use crate::app::AppBuilder;
use crate::app::error::Faults;
use crate::registry::{Needs, Site};
#[cfg(feature = "_sql")]
use crate::sourcing::backend::SqlJournal;
use crate::sourcing::backend::{Journal, MemoryJournal};
use crate::transaction::AppDatabase;
#[cfg(feature = "_sql")]
use crate::transaction::{AppPool, DatabaseOptions};
use crate::transport::{Endpoint, Pools, SharedState};

/// What is settled before the transports are opened, since they may live in the database.
pub(super) struct Plan {
    pub(super) pools: Pools,
    #[cfg(feature = "_sql")]
    own: Option<(AppPool, DatabaseOptions)>,
    /// Something that needs the event store.
    store_wanted_at: Option<Site>,
    may_use_memory: bool,
}

#[derive(Default)]
pub(super) struct Places {
    pub(super) board: Option<SharedState>,
    pub(super) storage: Option<Arc<AppDatabase>>,
    pub(super) journal: Option<Arc<dyn Journal>>,
}

/// All that takes parameters: where it is, what it is called, and what it takes.
pub(super) fn takers<'a>(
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

impl Plan {
    pub(super) fn new(builder: &AppBuilder, catalog: &Catalog, faults: &mut Faults) -> Self {
        let by_parameter = takers(builder, catalog)
            .filter(|(_, _, needs)| needs_store(needs))
            .map(|(site, ..)| site);
        let store_wanted_at = by_parameter
            .chain(catalog.projections.iter().map(|spec| spec.site))
            .chain(builder.events_in_memory)
            .next();
        let may_use_memory = builder.test_mode.is_some() || builder.events_in_memory.is_some();

        #[cfg(feature = "_sql")]
        let plan = {
            let needed = takers(builder, catalog).flat_map(|(site, who, needs)| {
                needs.databases().map(move |driver| (site, who.clone(), driver))
            });
            let (own, pools) = builder.databases.resolve(
                &needed.collect::<Vec<_>>(),
                store_wanted_at.is_some(),
                !may_use_memory,
                faults,
            );
            Self {
                pools,
                own: own.map(|pool| (pool, builder.databases.options)),
                store_wanted_at,
                may_use_memory,
            }
        };
        #[cfg(not(feature = "_sql"))]
        let plan = Self { pools: Pools::default(), store_wanted_at, may_use_memory };

        match (plan.has_database(), builder.events_in_memory, store_wanted_at) {
            (true, Some(site), _) => faults.add(site, "events commit with the app's database, so they cannot be in memory; remove this, or `.database(..)`"),
            (false, _, Some(site)) if !may_use_memory => faults.add(site, "this needs an event store, and the app has no database; add `.database(pool)`"),
            _ => {}
        }
        plan
    }

    pub(super) fn has_database(&self) -> bool {
        #[cfg(feature = "_sql")]
        return self.own.is_some();
        #[cfg(not(feature = "_sql"))]
        false
    }

    /// `chosen` is the transport that `.shared_state(..)` names.
    #[cfg_attr(not(feature = "_sql"), expect(unused_variables))]
    pub(super) fn open(
        self,
        transports: &[Endpoint],
        chosen: Option<&Endpoint>,
        namespace: Option<&str>,
    ) -> Places {
        // With no transport that another process can reach, nothing is shared with one anyway.
        let first = || {
            let all = transports
                .iter()
                .filter_map(|one| Some((one.shared_state()?, one.capabilities.lacks_shared_state)));
            all.min_by_key(|(board, is_local)| (!board.does_io, *is_local)).map(|(board, _)| board)
        };
        let board = chosen.and_then(Endpoint::shared_state).or_else(first);
        #[cfg(feature = "_sql")]
        if let Some((pool, options)) = self.own {
            let store = Arc::new(AppDatabase::new(
                pool,
                options,
                transports,
                self.store_wanted_at.is_some(),
                namespace,
            ));
            let is_there = chosen.is_none_or(|transport| {
                transport.queue.iter().any(|queue| store.local_queue(queue).is_some())
            });
            return Places {
                board: if is_there { Some(store.shared_state()) } else { board },
                journal: store.events.clone().map(|database| Arc::new(SqlJournal(database)) as _),
                storage: Some(store),
            };
        }
        let memory: Option<Arc<MemoryJournal>> =
            self.store_wanted_at.filter(|_| self.may_use_memory).map(|_| Arc::default());
        Places { board, storage: None, journal: memory.map(|memory| memory as _) }
    }
}
