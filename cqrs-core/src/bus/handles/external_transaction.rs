//! The buses' methods for a transaction that belongs to no handler.

use sqlx::Transaction;

use super::{CommandBus, Dispatch, EventBus, Receipt};
use crate::bus::dispatch::external_transaction::{send_in, send_through};
use crate::message::{Command, DispatchError, Event, Failure, IntoStamps};
use crate::transaction::{ExternalTransaction, SqlDatabase};

impl CommandBus {
    /// Queues a routed command in your own transaction on the app's database. `()` is no stamps.
    ///
    /// It is sent if and when you commit. For a transport outside that database it goes to the
    /// outbox, which a worker relays within about a second.
    ///
    /// # Errors
    /// If the app has no such database, the command would be handled in this process, middleware
    /// refuses it, or the database does not take it.
    #[track_caller]
    pub fn dispatch_in<'a, DB: SqlDatabase, C: Command>(
        &self,
        transaction: &'a mut Transaction<'_, DB>,
        command: C,
        stamps: impl IntoStamps,
    ) -> impl Future<Output = Result<Receipt<C::Output>, DispatchError<C::Error>>> + Send + 'a {
        let sent = send_in::<DB>(self.0.clone(), transaction, self.0.command(command, stamps));
        async { sent.await.and_then(Receipt::new).map_err(Failure::typed) }
    }

    /// Like [`dispatch_in`](Self::dispatch_in), in a transaction of [any other driver](crate::external).
    ///
    /// # Errors
    /// As that does.
    #[track_caller]
    pub fn dispatch_through<T: ExternalTransaction, C: Command, S: IntoStamps>(
        &self,
        transaction: T,
        command: C,
        stamps: S,
    ) -> impl Future<Output = Result<Receipt<C::Output>, DispatchError<C::Error>>> + Send + use<T, C, S>
    {
        let sent = send_through(self.0.clone(), transaction, self.0.command(command, stamps));
        async { sent.await.and_then(Receipt::new).map_err(Failure::typed) }
    }
}

impl EventBus {
    /// Like [`CommandBus::dispatch_in`], for an event whose subscribers all run in workers.
    ///
    /// # Errors
    /// As [`CommandBus::dispatch_in`], and if a subscriber would run in this process.
    #[track_caller]
    pub fn publish_in<'a, DB: SqlDatabase, E: Event>(
        &self,
        transaction: &'a mut Transaction<'_, DB>,
        event: E,
        stamps: impl IntoStamps,
    ) -> impl Future<Output = Result<Receipt, DispatchError>> + Send + 'a {
        let sent = send_in::<DB>(self.0.clone(), transaction, self.0.event(event, stamps));
        async { sent.await.and_then(Receipt::new).map_err(Failure::typed) }
    }

    /// Like [`publish_in`](Self::publish_in), in a transaction of [any other driver](crate::external).
    ///
    /// # Errors
    /// As that does.
    #[track_caller]
    pub fn publish_through<T: ExternalTransaction, E: Event, S: IntoStamps>(
        &self,
        transaction: T,
        event: E,
        stamps: S,
    ) -> impl Future<Output = Result<Receipt, DispatchError>> + Send + use<T, E, S> {
        let sent = send_through(self.0.clone(), transaction, self.0.event(event, stamps));
        async { sent.await.and_then(Receipt::new).map_err(Failure::typed) }
    }
}

impl<C: Command> Dispatch<C> {
    /// See [`CommandBus::dispatch_in`].
    ///
    /// # Errors
    /// As that does.
    #[track_caller]
    pub fn dispatch_in<'a, DB: SqlDatabase>(
        &self,
        transaction: &'a mut Transaction<'_, DB>,
        command: C,
        stamps: impl IntoStamps,
    ) -> impl Future<Output = Result<Receipt<C::Output>, DispatchError<C::Error>>> + Send + 'a {
        let sent = send_in::<DB>(self.0.0.clone(), transaction, self.0.0.command(command, stamps));
        async { sent.await.and_then(Receipt::new).map_err(Failure::typed) }
    }

    /// See [`CommandBus::dispatch_through`].
    ///
    /// # Errors
    /// As that does.
    #[track_caller]
    pub fn dispatch_through<T: ExternalTransaction, S: IntoStamps>(
        &self,
        transaction: T,
        command: C,
        stamps: S,
    ) -> impl Future<Output = Result<Receipt<C::Output>, DispatchError<C::Error>>> + Send + use<T, C, S>
    {
        let sent = send_through(self.0.0.clone(), transaction, self.0.0.command(command, stamps));
        async { sent.await.and_then(Receipt::new).map_err(Failure::typed) }
    }
}
