//! cqrs-es on postgres-es. Tuned, it takes a snapshot every ten events.

use std::convert::Infallible;
use std::sync::Arc;

use anyhow::Result;
use bench_harness::Ledger;
use cqrs_es::event_sink::EventSink;
use cqrs_es::persist::PersistedEventStore;
use cqrs_es::{Aggregate, AggregateContext, CqrsFramework, DomainEvent, EventStore};
use postgres_es::{PostgresCqrs, PostgresEventRepository, default_postgress_pool};
use serde::{Deserialize, Serialize};
use sqlx::{Connection, PgConnection};

/// The tables that it expects its user to create.
const TABLES: &str = "
    CREATE TABLE events (
        aggregate_type text NOT NULL, aggregate_id text NOT NULL, sequence bigint NOT NULL,
        event_type text NOT NULL, event_version text NOT NULL, payload json NOT NULL, metadata json NOT NULL,
        PRIMARY KEY (aggregate_type, aggregate_id, sequence));
    CREATE TABLE snapshots (
        aggregate_type text NOT NULL, aggregate_id text NOT NULL, last_sequence bigint NOT NULL,
        current_snapshot bigint NOT NULL, payload json NOT NULL,
        PRIMARY KEY (aggregate_type, aggregate_id, last_sequence))";

#[derive(Default, Serialize, Deserialize)]
struct Account {
    balance: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum AccountEvent {
    Deposited { amount: u64 },
}

impl DomainEvent for AccountEvent {
    fn event_type(&self) -> String {
        "Deposited".to_owned()
    }

    fn event_version(&self) -> String {
        "1".to_owned()
    }
}

impl Aggregate for Account {
    const TYPE: &'static str = "account";
    type Command = u64;
    type Event = AccountEvent;
    type Error = Infallible;
    type Services = ();

    async fn handle(
        &mut self,
        events: u64,
        (): &(),
        sink: &EventSink<Self>,
    ) -> Result<(), Infallible> {
        // Not `self`: 0.5.0 applies the events once more when it takes a snapshot.
        let mut scratch = Self::default();
        for _ in 0..events {
            sink.write(AccountEvent::Deposited { amount: 1 }, &mut scratch).await;
        }
        Ok(())
    }

    fn apply(&mut self, AccountEvent::Deposited { amount }: AccountEvent) {
        self.balance += amount;
    }
}

type Store = PersistedEventStore<PostgresEventRepository, Account>;

#[derive(Clone)]
pub struct CqrsEs(Arc<(PostgresCqrs<Account>, Store)>);

pub async fn open(dsn: &str, is_tuned: bool) -> Result<CqrsEs> {
    sqlx::raw_sql(TABLES).execute(&mut PgConnection::connect(dsn).await?).await?;
    let pool = default_postgress_pool(dsn).await;
    let store = || match (is_tuned, PostgresEventRepository::new(pool.clone())) {
        (true, events) => Store::new_snapshot_store(events, 10),
        (false, events) => Store::new_event_store(events),
    };
    Ok(CqrsEs(Arc::new((CqrsFramework::new(store(), Vec::new(), ()), store()))))
}

impl Ledger for CqrsEs {
    async fn deposit(&self, account: String, events: u64) -> Result<()> {
        Ok(self.0.0.execute(&account, events).await?)
    }

    async fn balance(&self, account: String) -> Result<u64> {
        Ok(self.0.1.load_aggregate(&account).await?.aggregate().balance)
    }
}
