//! The buses' methods for a transaction that belongs to no handler.

use sqlx::Transaction;

use super::{CommandBus, Dispatch, EventBus, Receipt};
use crate::bus::dispatch::external_transaction::send;
use crate::message::{Command, DispatchError, Event, Failure, IntoStamps, NewMessage};
use crate::transaction::SqlDatabase;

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
        let sent = send::<DB>(self.0.clone(), transaction, NewMessage::command(command, stamps));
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
        let sent = send::<DB>(self.0.clone(), transaction, NewMessage::event(event, stamps));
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
        let sent = send::<DB>(self.0.0.clone(), transaction, NewMessage::command(command, stamps));
        async { sent.await.and_then(Receipt::new).map_err(Failure::typed) }
    }
}
