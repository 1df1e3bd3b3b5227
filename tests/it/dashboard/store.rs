//! An online store with one of everything that the dashboard shows.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use cqrs_core::AppBuilder;
use cqrs_core::prelude::*;
use cqrs_core::workflows::{Flow, Wait, workflow};
use serde::{Deserialize, Serialize};

pub const CARD: &str = "4000-0566-5566-5556";

/// The payment provider. Until it is fixed, each charge and each refund fails.
#[derive(Clone, Default)]
pub struct Bank(Arc<AtomicBool>);

impl Bank {
    pub fn fix(&self) {
        self.0.store(true, Ordering::SeqCst);
    }

    fn check(&self, error: String) -> Result<(), Unrecoverable> {
        if self.0.load(Ordering::SeqCst) { Ok(()) } else { Err(Unrecoverable::new(error)) }
    }
}

/// The transports `payments` and `mail`, and the topic `orders`, are all at `dsn`.
pub fn store(dsn: &str, bank: &Bank) -> AppBuilder {
    let builder = App::builder().only_modules([module_path!()]).provide(bank.clone());
    builder.service("store").transport("payments", dsn).transport("mail", dsn).topic("orders", dsn)
}

#[derive(Stamp, Serialize, Deserialize)]
pub struct Region(pub String);

#[as_message(transport = "payments")]
#[derive(Serialize, Deserialize)]
pub struct ChargeOrder {
    order: u32,
    customer: String,
    #[redact]
    card: String,
}

pub fn charge(order: u32) -> ChargeOrder {
    let customer = ["Zoë", "Amir", "Chen", "Dara"][order as usize % 4].to_owned();
    ChargeOrder { order, customer, card: CARD.to_owned() }
}

/// Charges the customer's card.
#[command_handler]
fn charge_order(ChargeOrder { order, .. }: ChargeOrder, bank: &Bank) -> Result<(), Unrecoverable> {
    bank.check(match order % 3 {
        0 => format!("the gateway has timed out after {} ms", 5000 + order),
        _ => "the card was declined".to_owned(),
    })
}

#[as_message(transport = "mail")]
#[derive(Serialize, Deserialize)]
pub struct SendReminder {
    pub order: u32,
}

#[command_handler]
fn send_reminder(_: SendReminder) {}

#[scheduled(cron = "0 9 1 1 *")]
fn yearly_reminder() -> SendReminder {
    SendReminder { order: 0 }
}

#[as_message(transport = "mail", result)]
#[derive(Serialize, Deserialize)]
pub struct ExportOrders {
    /// An export with more than three rows stops after the third, until it is cancelled.
    pub rows: u32,
}

#[command_handler]
async fn export_orders(ExportOrders { rows }: ExportOrders, context: Context) -> String {
    context.progress(serde_json::json!({ "done": rows.min(3), "total": rows })).await;
    while rows > 3 && !context.is_cancelled() {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    "orders.csv".to_owned()
}

#[derive(Serialize)]
pub struct PlaceOrder {
    pub order: u32,
    pub note: &'static str,
}

#[as_message]
#[derive(Event, Serialize, Deserialize)]
pub struct OrderPlaced {
    pub order: u32,
}

#[command_handler]
fn place_order(PlaceOrder { order, note }: PlaceOrder, events: Events) {
    assert!(note != "fragile", "the parcel is too fragile");
    events.raise(OrderPlaced { order });
}

#[event_subscriber(transport = "mail")]
async fn acknowledge_by_mail(_: &OrderPlaced) {
    tokio::time::sleep(Duration::from_millis(60)).await;
}

#[event_subscriber]
fn update_sales(_: &OrderPlaced) {}

#[as_message(topic = "orders")]
#[derive(Event, Serialize, Deserialize)]
pub struct OrderShipped {
    pub order: u32,
}

#[event_subscriber]
fn track_parcel(_: &OrderShipped) {}

#[as_message]
#[derive(Event, Serialize, Deserialize)]
pub struct ReturnRequested {
    pub order: u32,
}

#[as_message]
#[derive(Event, Serialize, Deserialize)]
pub struct ParcelArrived {
    pub order: u32,
}

#[as_message]
#[derive(Serialize, Deserialize)]
pub struct IssueCredit {
    order: u32,
}

#[command_handler]
fn issue_credit(_: IssueCredit) -> u32 {
    4990
}

#[as_message]
#[derive(Serialize, Deserialize)]
pub struct RevokeCredit {
    order: u32,
}

#[command_handler]
fn revoke_credit(_: RevokeCredit, bank: &Bank) -> Result<(), Unrecoverable> {
    bank.check("the credit cannot be revoked".to_owned())
}

/// Credits a return at once, and takes that back if the parcel does not come.
#[workflow(name = "return", key = order)]
async fn handle_return(
    ReturnRequested { order }: ReturnRequested,
    flow: Flow,
    parcels: Wait<ParcelArrived>,
) -> anyhow::Result<()> {
    flow.run(IssueCredit { order }).await?;
    flow.compensate(RevokeCredit { order });
    let parcel = parcels.next_within(Duration::from_secs(14 * 86_400)).await?;
    parcel.map(drop).ok_or_else(|| anyhow::anyhow!("the parcel has not come"))
}
