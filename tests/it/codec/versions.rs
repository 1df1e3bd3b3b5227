//! Queued messages carry their version, and upcasters apply to them.

use cqrs_core::transport::MessagePack;

use super::*;

const VERSION: &str = "X-Cqrs-Version";

mod old {
    use super::*;

    #[as_message(transport = "async")]
    #[derive(Serialize, Deserialize)]
    pub struct Charge {
        pub amount: u32,
    }

    #[command_handler]
    fn charge(Charge { amount }: Charge, trace: &Trace) {
        trace.note(format!("{amount} euros"));
    }

    #[as_message(transport = "async")]
    #[derive(Event, Serialize, Deserialize)]
    pub struct Shipped(pub Vec<u32>);

    #[event_subscriber]
    fn track(Shipped(parcels): &Shipped, trace: &Trace) {
        trace.note(format!("{parcels:?}"));
    }
}

mod new {
    use super::*;

    #[as_message(transport = "async", version = 2, alias = "Debit")]
    #[derive(Serialize, Deserialize)]
    pub struct Charge {
        pub amount: u32,
    }

    #[upcaster(name = "Charge", version = 1)]
    fn cents(Charge { amount }: Charge) -> Option<Charge> {
        (amount > 0).then_some(Charge { amount: 100 * amount })
    }

    #[command_handler]
    fn charge(Charge { amount }: Charge, trace: &Trace) {
        trace.note(format!("{amount} cents"));
    }

    #[as_message(transport = "async", alias = "RefundEuros")]
    #[derive(Serialize, Deserialize)]
    pub struct Refund(u32);

    #[upcaster(name = "RefundEuros", version = 1)]
    fn refund_in_cents(euros: u32) -> Refund {
        Refund(100 * euros)
    }

    #[command_handler]
    fn refund(Refund(cents): Refund, trace: &Trace) {
        trace.note(format!("{cents} back"));
    }

    /// Version 2 only added a field, so it needed no upcaster. Nor did version 4.
    #[as_message(transport = "async", version = 4)]
    #[derive(Event, Serialize, Deserialize)]
    pub struct Shipped(pub u32);

    #[upcaster(name = "Shipped", version = 2)]
    fn one_for_each_parcel(parcels: Vec<u32>) -> Vec<u32> {
        parcels
    }

    #[event_subscriber]
    fn track(
        Shipped(parcel): &Shipped,
        context: Context,
        trace: &Trace,
    ) -> Result<(), &'static str> {
        trace.note(format!("{parcel} {}", context.message_id()));
        if *parcel == 2 && context.attempt() == 1 { Err("no signal") } else { Ok(()) }
    }
}

fn old_and_new(change: fn(AppBuilder) -> AppBuilder) -> [(App, Trace); 2] {
    ["old", "new"].map(|name| traced(change(program(&format!("{}::{name}", module_path!())))))
}

#[tokio::test]
async fn a_waiting_message_is_upcast() {
    for change in [|builder| builder, |builder: AppBuilder| builder.serializer(MessagePack)] {
        let [(old, _), (new, trace)] = old_and_new(change);
        old.command_bus().dispatch(old::Charge { amount: 5 }).await.unwrap();
        move_messages(&old, &new).await;
        send_raw(&new, &[("type", "Debit"), (VERSION, "1")], r#"{"amount": 6}"#).await;
        new.command_bus().dispatch(new::Charge { amount: 7 }).await.unwrap();
        drain(&new).await;
        assert_eq!(trace.lines(), ["500 cents", "600 cents", "7 cents"]);
    }
}

#[tokio::test]
async fn an_upcaster_for_an_old_name_applies_to_that_name_alone() {
    let [_, (new, trace)] = old_and_new(|builder| builder);
    for name in ["RefundEuros", "Refund"] {
        send_raw(&new, &[("type", name), (VERSION, "1")], "5").await;
    }
    drain(&new).await;
    assert_eq!(trace.lines(), ["500 back", "5 back"]);
}

#[tokio::test]
async fn one_without_a_version_or_an_upcaster_is_decoded_as_it_is() {
    let [_, (new, trace)] = old_and_new(|builder| builder);
    send_raw(&new, &[("type", "Charge")], r#"{"amount": 5}"#).await;
    send_raw(&new, &[("type", "Shipped"), (VERSION, "3")], "8").await;
    assert_eq!(outcome(&new).await, [2, 0, 0]);
    assert!(matches!(&trace.lines()[..], [one, two] if one == "5 cents" && two.starts_with("8 ")));
}

#[tokio::test]
async fn one_that_is_too_new_waits_for_a_new_worker() {
    let [(old, on_old), (new, on_new)] = old_and_new(|builder| builder);
    new.command_bus().dispatch(new::Charge { amount: 500 }).await.unwrap();
    move_messages(&new, &old).await;
    let logs = Logs::capture();
    assert_eq!(old.worker().limit(1).signals([]).run().await.unwrap().retried(), 1);
    assert_has(logs.lines().concat(), &["up to version 1", "has version 2"]);
    move_messages(&old, &new).await;
    drain(&new).await;
    assert_eq!((on_old.lines(), on_new.lines()), (vec![], vec!["500 cents".into()]));
}

#[tokio::test]
async fn the_parts_of_a_split_message_each_have_an_id_and_succeed_once() {
    let [_, (new, trace)] = old_and_new(|builder| builder);
    send_raw(&new, &[("type", "Shipped"), (VERSION, "1")], "[1, 2, 3]").await;
    assert_eq!(outcome(&new).await, [1, 1, 0]);
    let lines = trace.lines();
    let (parcels, mut ids): (Vec<_>, Vec<_>) =
        lines.iter().filter_map(|line| line.split_once(' ')).unzip();
    assert_eq!((parcels, ids[1]), (vec!["1", "2", "2", "3"], ids[2]));
    ids.dedup();
    assert!(ids.len() == 3 && ids[0] != ids[2], "{ids:?}");
}

#[tokio::test]
async fn an_old_worker_leaves_a_split_message_that_a_new_one_has_begun() {
    let [(old, on_old), (new, on_new)] = ["old", "new"].map(|name| {
        let builder = App::builder().only_modules([format!("{}::{name}", module_path!())]);
        traced(builder.transport("async", "in-memory://?retry_delay=0"))
    });
    send_raw(&new, &[("type", "Shipped"), (VERSION, "1")], "[1, 2, 3]").await;
    for (app, next) in [(&new, &old), (&old, &new)] {
        assert_eq!(app.worker().limit(1).signals([]).run().await.unwrap().retried(), 1);
        move_messages(app, next).await;
    }
    assert_eq!(
        (outcome(&new).await, on_old.lines().len(), on_new.lines().len()),
        ([1, 0, 0], 0, 4)
    );
}

#[tokio::test]
async fn what_an_upcaster_drops_is_counted_and_what_it_cannot_read_is_kept() {
    let ([_, (new, trace)], logs) = (old_and_new(|builder| builder), Logs::capture());
    for (version, body) in
        [("1", r#"{"amount": 0}"#), ("1", r#"{"amount": true}"#), ("one", r#"{"amount": 1}"#)]
    {
        send_raw(&new, &[("type", "Charge"), (VERSION, version)], body).await;
    }
    assert_has(drain(&new).await, &["1 handled (1 without a handler), 0 retried, 2 failed"]);
    assert_has(
        logs.lines().concat(),
        &["has returned nothing", "::cents` failed", "is not a number"],
    );
    assert!(trace.lines().is_empty());
}
