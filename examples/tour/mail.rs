//! Receipts, which go out in the background.

use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

use crate::orders::OrderPlaced;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct SendReceipt {
    order: u64,
}

#[derive(Event)]
pub struct ReceiptSent {
    pub order: u64,
}

/// Queues the receipt. If that fails, so does the order.
#[event_subscriber(phase = "before_commit")]
async fn queue_receipt(
    event: &OrderPlaced,
    receipts: Dispatch<SendReceipt>,
) -> Result<(), DispatchError> {
    receipts.dispatch(SendReceipt { order: event.id }).await
}

/// Runs in a worker.
#[command_handler]
async fn send_receipt(command: SendReceipt, context: Context, events: Events) {
    let transport = context.transport().unwrap_or("the caller");
    println!(
        "   sent the receipt for order {} (from `{transport}`, attempt {})",
        command.order,
        context.attempt()
    );
    events.raise(ReceiptSent { order: command.order });
}
