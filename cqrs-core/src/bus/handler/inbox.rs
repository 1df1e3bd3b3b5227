//! [`Inbox`], the parameter through which a handler records its delivery in a transaction of its own.

use std::fmt;
use std::sync::Arc;

use super::Context;
use crate::bus::unit_of_work::{Delivery, Frame};
use crate::bus::wiring::{AppRef, Inject, Injector};
use crate::message::{BoxError, BusError, CausationChain, ErrorKind};
use crate::registry::{Need, Needs};
use crate::transaction::{ExternalTransaction, InboxKey};

/// Makes a handler's own transaction take effect once, however often its message is delivered.
///
/// The [module](crate::external) has an example. A handler that writes through [`Tx`](crate::Tx) does
/// not need this.
#[derive(Clone)]
pub struct Inbox {
    app: AppRef,
    message: Arc<CausationChain>,
    delivery: Option<Delivery>,
    /// Whether the handler is a part of a unit of work that a worker may run again.
    is_nested_in_delivery: bool,
}

fn misuse(text: &str) -> BusError {
    BusError::new(ErrorKind::Misuse, text)
}

impl Inbox {
    /// Records the delivery in `transaction`, and returns whether it is the first. If not, an earlier
    /// one has committed: roll back, and return `Ok`.
    ///
    /// Call it first, and in one transaction for each message. It waits for another transaction that is
    /// recording the same delivery. For a message that was dispatched directly, it runs no statement and
    /// gives `true`.
    ///
    /// # Errors
    /// If the statement fails, in a batch handler, in a projection, and in a worker's nested handler.
    pub async fn record(&self, transaction: impl ExternalTransaction) -> Result<bool, BusError> {
        if matches!(&self.delivery, Some(Delivery::To(handler)) if handler.batch.is_some()) {
            return Err(misuse(
                "a batch has several deliveries; call `record_for(batch.context(index), ..)` for each",
            ));
        }
        self.record_message(&self.message, transaction).await
    }

    /// Like [`record`](Self::record), for the message of a batch that has this
    /// [`context`](crate::Batch::context).
    pub async fn record_for(
        &self,
        context: &Context,
        transaction: impl ExternalTransaction,
    ) -> Result<bool, BusError> {
        self.record_message(context.causation(), transaction).await
    }

    async fn record_message(
        &self,
        message: &Arc<CausationChain>,
        transaction: impl ExternalTransaction,
    ) -> Result<bool, BusError> {
        if self.is_nested_in_delivery && self.delivery.is_none() {
            return Err(misuse(
                "a nested handler or a projection has no delivery of its own; take `Inbox` in the handler that the worker calls, or route this message to a transport",
            ));
        }
        let (Some(delivery), Some(database)) = (&self.delivery, &self.app.database) else {
            return Ok(true);
        };
        let mut key = match delivery {
            Delivery::To(handler) => InboxKey::new(message, &handler.stored_name, None),
            Delivery::Keyed(key) => InboxKey::clone(key),
        };
        // The handler may take `Tx` too, whose transaction commits apart, and has a row of its own.
        key.handler = format!("{} (own transaction)", key.handler).into();
        self.app.use_stored_transport_name(&mut key);
        database.record_external(transaction, &key).await
    }
}

impl Inject for Inbox {
    fn needs(needs: &mut Needs) {
        needs.all.extend([Need::PerMessage("Inbox"), Need::Inbox]);
    }

    fn inject(_: &Injector) -> Result<Self, BoxError> {
        let of = |frame: &Frame| Self {
            app: frame.app.clone(),
            message: Arc::clone(frame.causation()),
            delivery: frame.scope().delivery(),
            is_nested_in_delivery: frame.parent().is_some()
                && frame.causation().shutdown().is_some(),
        };
        Ok(Frame::with_current(of).ok_or("no handler is running")?)
    }
}

impl fmt::Debug for Inbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inbox").finish_non_exhaustive()
    }
}
