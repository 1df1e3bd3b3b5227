//! Services that share one SQLite file.

use super::*;
use crate::topics::services::{self, TOPIC, publish, sold};

/// Keeps the file's write lock for this long.
struct Linger(Duration);

#[command_handler]
async fn linger(Linger(time): Linger, tx: Tx<Db>) -> sqlx::Result<()> {
    write(&tx, 1).await?;
    tokio::time::sleep(time).await;
    Ok(())
}

#[tokio::test]
async fn a_long_transaction_extends_the_leases_of_other_services() {
    let db = TestDb::new().await;
    let program = |module| {
        let dsn = "doctrine://default?redeliver_timeout=1s";
        services::program(module).database(db.pool.clone()).topic(TOPIC, dsn)
    };
    let (billing, _) = traced(program("billing").service("billing"));
    drain(&billing).await;
    let shop = program("contracts").only_modules([module_path!()]).build().unwrap();
    publish(&shop, [sold(1)]).await;
    let claim = cqrs_core::transport::Claim::new(1, Duration::from_secs(60));
    let _held = billing.transport(TOPIC).unwrap().receive(claim).await.unwrap();

    let end = async || db.numbers("SELECT leased_until FROM cqrs_topic_queue").await[0];
    let before = end().await;
    shop.command_bus().dispatch(Linger(Duration::from_millis(600))).await.unwrap();
    assert!(end().await >= before + 600);
}

#[tokio::test]
async fn services_that_share_a_failure_transport_leave_each_others_events_alone() {
    let db = TestDb::new().await;
    let service = |name| {
        let dsn = "doctrine://default?max_retries=0&failure_transport=dead";
        let builder = services::program(name).service(name).database(db.pool.clone());
        traced(builder.topic(TOPIC, dsn).transport("dead", "doctrine://default?max_retries=0"))
    };
    let ((billing, billed), (shipping, shipped)) = (service("billing"), service("shipping"));
    drain(&billing).await;
    drain(&shipping).await;
    billed.note("broken");
    publish(&billing, [sold(1)]).await;
    drain(&billing).await;
    drain(&shipping).await;
    billed.take();

    services::console(&shipping, "failed remove --all --force").await;
    let report = shipping.worker().transports(["dead"]).until_empty().run().await.unwrap();
    assert_eq!((report.handled(), shipped.take()), (0, vec!["1".to_owned()]));
    services::console(&billing, "failed retry --force").await;
    drain(&billing).await;
    assert_eq!(billed.take(), ["1"]);
}
