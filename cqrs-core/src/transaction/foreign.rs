//! Queues messages in a transaction that belongs to no handler.

use std::any::Any;
use std::sync::Arc;

use sqlx::Transaction;

use super::{SqlDatabase, Store, commit, keys};
use crate::bus::dispatch::external_transaction::collect;
use crate::bus::{BusRef, CommandBus, EventBus, Receipt};
use crate::db::Connection;
use crate::message::{
    BusError, Command, DispatchError, ErrorKind, Event, Failure, IntoStamps, MessageType, Payload,
    Stamps,
};

impl CommandBus {
    /// Queues a routed command in your own transaction on the app's database. `()` is no stamps.
    ///
    /// It is sent if and when you commit. For a transport outside that database it goes to the
    /// outbox, which a worker relays within about a second.
    pub fn dispatch_in<'a, DB: SqlDatabase, C: Command>(
        &self,
        transaction: &'a mut Transaction<'_, DB>,
        command: C,
        stamps: impl IntoStamps,
    ) -> impl Future<Output = Result<Receipt<C::Output>, DispatchError<C::Error>>> + Send + 'a {
        queue::<DB, _, _>(
            self.0.clone(),
            transaction,
            C::__derived(),
            Payload::Owned(Box::new(command)),
            stamps.into_stamps(),
        )
    }
}

impl EventBus {
    /// Like [`CommandBus::dispatch_in`], for an event whose subscribers all run in workers.
    pub fn publish_in<'a, DB: SqlDatabase, E: Event>(
        &self,
        transaction: &'a mut Transaction<'_, DB>,
        event: E,
        stamps: impl IntoStamps,
    ) -> impl Future<Output = Result<Receipt, DispatchError>> + Send + 'a {
        queue::<DB, _, _>(
            self.0.clone(),
            transaction,
            E::__derived(),
            Payload::Shared(Arc::new(event)),
            stamps.into_stamps(),
        )
    }
}

async fn queue<DB: SqlDatabase, T: 'static, E: 'static>(
    address: BusRef,
    connection: &mut DB::Connection,
    ty: &'static MessageType,
    payload: Payload,
    stamps: Stamps,
) -> Result<Receipt<T>, DispatchError<E>> {
    let (bus, db) = (address.resolve()?, connection);
    let refuse = |why: &str| {
        BusError::new(
            ErrorKind::Misuse,
            format!("`{}` cannot be queued in your own transaction: {why}", ty.name()),
        )
    };
    let store = bus
        .app
        .database
        .as_deref()
        .and_then(|storage| (storage as &dyn Any).downcast_ref::<Store>())
        .filter(|store| store.pool.driver.is::<DB>())
        .ok_or_else(|| refuse("the app has no such database; add `.database(pool)`"))?;
    let event = if let Payload::Shared(event) = &payload { Some(Arc::clone(event)) } else { None };
    let (mut sends, reply, causation) =
        collect(&bus, ty, payload, stamps).await.map_err(Failure::typed)?;
    if sends.iter().any(|sending| sending.key.is_some())
        && !bus.app.shared_state.as_ref().is_some_and(|board| board.is_in_database())
    {
        return Err(refuse("its deduplication key would be kept outside that database; take `.shared_state(..)` out").into());
    }

    let failed =
        |error: sqlx::Error| store.failed(&format!("cannot queue `{}`", ty.name()), &error);
    if DB::DIALECT.has_one_writer {
        for database in store.databases() {
            database.check_within(db).await.map_err(failed)?;
        }
    } else {
        store.check().await.map_err(|error| {
            BusError::caused(ErrorKind::Database, format!("cannot queue `{}`", ty.name()), error)
        })?;
    }
    if keys::take(store, db, &mut sends).await.map_err(failed)? {
        db.script("RELEASE SAVEPOINT cqrs_keys").await.map_err(failed)?;
    }
    commit::write(store, db, &sends).await.map_err(failed)?;
    if let Some(recorder) = &bus.app.recorder {
        recorder.written(&sends, event);
    }
    Receipt::new((reply, causation)).map_err(Failure::typed)
}
