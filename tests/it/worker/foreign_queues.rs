//! A worker leaves alone a queue that only another program consumes. Here a shop sends `OrderPaid` to
//! billing's queue.

use cqrs_core::testing::TestApp;
use sqlx::{Sqlite, SqlitePool};

use crate::support::*;

mod contracts {
    use super::*;

    #[as_message(transport = "billing")]
    #[derive(Event, Serialize, Deserialize)]
    pub struct OrderPaid;
}
use contracts::OrderPaid;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Pack;

#[command_handler]
fn pack(_: Pack, trace: &Trace) {
    trace.note("packed");
}

/// A message that can be queued, but has no route.
#[as_message]
#[derive(Serialize, Deserialize)]
struct Count;

#[command_handler]
fn count(_: Count, trace: &Trace) {
    trace.note("counted");
}

fn shop(billing: &QueueFile) -> AppBuilder {
    builder!().transport("async", "in-memory://").transport("billing", billing.dsn(""))
}

#[tokio::test]
async fn a_default_worker_leaves_the_other_programs_queue_alone_and_says_so() {
    let (billing, logs) = (QueueFile::new(), Logs::capture());
    let (app, trace) = traced(shop(&billing).transport("urgent", "in-memory://"));
    app.event_bus().publish(OrderPaid).await.unwrap();
    app.command_bus().dispatch(Pack).await.unwrap();
    app.command_bus().dispatch_with(Count, Via::new("urgent")).await.unwrap();
    assert_eq!(
        (drain(&app).await.handled(), trace.lines().len(), billing.rows().await.len()),
        (2, 2, 1)
    );
    assert!(
        matches!(&logs.lines()[..], [one] if one.contains("leaves it alone") && one.contains("billing"))
    );
    assert_eq!(app.registry().to_string().matches("[no handler here]").count(), 1);
}

#[tokio::test]
async fn it_still_relays_its_outbox_there_before_it_stops() {
    let (billing, own) = (QueueFile::new(), Database::new("sqlite").await);
    let pool = SqlitePool::connect(&own.dsn("")).await.unwrap();
    let (app, _) = traced(shop(&billing).database(pool.clone()));
    let (only_sends, _) = traced(
        App::builder()
            .only_modules([concat!(module_path!(), "::contracts")])
            .transport("billing", billing.dsn(""))
            .database(pool.clone()),
    );
    let mut transaction = pool.begin().await.unwrap();
    app.event_bus().publish_in::<Sqlite, _>(&mut transaction, OrderPaid, ()).await.unwrap();
    transaction.commit().await.unwrap();
    assert_eq!((drain(&only_sends).await.handled(), billing.rows().await.len()), (0, 1));
    let stopped = only_sends.worker().stop_when(async {}).run().await;
    assert_eq!(stopped.unwrap().handled(), 0, "a worker with nothing to take from still runs");
}

#[tokio::test]
async fn a_named_transport_is_consumed_and_an_unheard_event_is_counted_and_logged() {
    let (billing, logs) = (QueueFile::new(), Logs::capture());
    let (app, _) = traced(shop(&billing));
    for _ in 0..2 {
        app.event_bus().publish(OrderPaid).await.unwrap();
    }
    let report = app.worker().transports(["billing"]).until_empty().run().await.unwrap();
    assert_has(&report, &["2 handled (2 without a handler)"]);
    assert_eq!(serde_json::to_value(&report).unwrap()["skipped"], 2);
    let lines = logs.lines();
    assert!(
        lines.len() == 2
            && lines
                .iter()
                .all(|line| line.contains("no subscriber") && line.contains("OrderPaid"))
    );
    assert!(lines[0].contains("WARN") && lines[1].contains("INFO"), "{lines:?}");

    let app = TestApp::new(shop(&billing)).unwrap();
    app.event_bus().publish(OrderPaid).await.unwrap();
    assert_eq!(app.drain().await, 1);
}

#[test]
fn a_plain_consume_leaves_it_alone_and_exits_with_0() {
    let shop = Shop::new().with("CQRS_TRANSPORT", "sqlite://cqrs.db").with("SALES", "1");
    shop.ok("dispatch OrderPaid 1");
    let ended = shop.run("consume --until-empty");
    assert_eq!(
        (ended.code, ended.err.matches("leaves it alone").count()),
        (Some(0), 1),
        "{ended:?}"
    );
    assert_has(shop.ok("consume --all --until-empty"), &["1 handled (1 without a handler)"]);
}
