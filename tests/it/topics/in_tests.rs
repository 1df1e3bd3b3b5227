//! Topics in a `TestApp`, beside other queues in a worker, and in its metrics.

use std::sync::Arc;
use std::time::Duration;

use cqrs_core::testing::TestApp;
use cqrs_core::transport::{Packet, Serializer};

use super::services::*;
use crate::support::*;

#[derive(Stamp, Serialize, Deserialize)]
#[stamp(name = "topics.tenant", propagate)]
struct Tenant(u32);

#[tokio::test]
async fn a_test_app_needs_no_service_and_no_server() {
    let builder = program("returns").topic(TOPIC, "amqp://nowhere.invalid?start=oldest");
    let app = TestApp::new(builder).unwrap();
    let stamps = (Delay(Duration::from_secs(3600)), Tenant(4));
    app.event_bus().publish_with(sold(7), stamps).await.unwrap();
    assert_eq!((app.drain_due().await, app.drain().await), (0, 1));
    let sent = app.sent::<Returned>();
    assert_eq!(
        (sent[0].0, sent[0].transport(), sent[0].stamp::<Tenant>().unwrap().0),
        (7, TOPIC, 4)
    );

    let shop = TestApp::new(program("contracts")).unwrap();
    publish(&shop, [sold(1)]).await;
    assert_eq!((shop.drain().await, shop.sent::<Sold>().len()), (0, 1));
}

/// A sender says which of its stamps propagate, or no other program could know.
#[tokio::test]
async fn a_sender_marks_the_stamps_that_propagate() {
    let (app, _) = traced(program("billing").service("billing").topic(TOPIC, "in-memory://"));
    app.event_bus().publish_with(sold(1), Tenant(4)).await.unwrap();
    let claim = cqrs_core::transport::Claim::new(1, FOREVER);
    let received = app.transport(TOPIC).unwrap().receive(claim).await.unwrap();
    assert_eq!(received[0].packet.headers["X-Cqrs-Propagate"], r#"["topics.tenant"]"#);
}

#[tokio::test]
async fn a_serializer_may_hide_the_type() {
    struct Sealed;
    impl Serializer for Sealed {
        fn encode(&self, mut packet: Packet) -> Result<Packet, BoxError> {
            let name = packet.headers.insert("type".into(), "sealed".into());
            packet.headers.extend(name.map(|name| ("inside".into(), name)));
            Ok(packet)
        }

        fn decode(&self, mut packet: Packet) -> Result<Packet, BoxError> {
            let name = packet.headers.remove("inside").ok_or("not sealed")?;
            packet.headers.insert("type".into(), name);
            Ok(packet)
        }
    }
    let builder = program("billing").service("billing").topic(TOPIC, "in-memory://");
    let (app, trace) = traced(builder.serializer_on(TOPIC, Sealed));
    publish(&app, [Returned(1)]).await;
    publish(&app, [sold(2)]).await;
    assert_eq!((drain(&app).await.skipped(), trace.lines()), (0, vec!["2".to_owned()]));
}

#[tokio::test]
async fn a_subscription_takes_turns_with_a_busy_transport_and_is_paused_for_one_service() {
    #[as_message(transport = "async")]
    #[derive(Event, Serialize, Deserialize)]
    struct Chore;
    let file = QueueFile::new();
    let service = |name: &str| {
        let builder =
            program(name).service(name).topic(TOPIC, file.dsn("")).transport("async", file.dsn(""));
        traced(builder.subscribe(|_: Arc<Chore>| async {}))
    };
    let ((billing, billed), (shipping, packed)) = (service("billing"), service("shipping"));
    billing.pause(TOPIC).await.unwrap();
    drain(&billing).await;
    drain(&shipping).await;
    publish(&billing, [sold(1)]).await;
    drain(&billing).await;
    assert!(billed.lines().is_empty());

    futures_util::future::join_all((0..2000).map(|_| publish(&billing, [Chore]))).await;
    let until_packed = async move { packed.wait_for("1").await };
    let report = shipping.worker().concurrency(1).stop_when(until_packed).run().await.unwrap();
    assert!(report.handled() < 2000, "{report:?}");
    billing.resume(TOPIC).await.unwrap();
    drain(&billing).await;
    assert_eq!(billed.lines(), ["1"]);
}

#[tokio::test]
async fn a_worker_reports_the_lag_of_a_service_that_is_down() {
    if !in_own_process() {
        return;
    }
    let (file, (listener, http)) = (QueueFile::new(), Http::listener());
    drain(&traced(program("billing").service("billing").topic(TOPIC, file.dsn(""))).0).await;
    let shop = program("contracts").topic(TOPIC, file.dsn("")).build().unwrap();
    publish(&shop, [sold(1), sold(2)]).await;
    let line = "cqrs_subscription_lag_events{topic=\"sales\",service=\"billing\"} 2\n";
    let reported = async move {
        while !http.get("/metrics").await.text.contains(line) {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    let report = shop.worker().serve_metrics(listener).stop_when(reported).run().await.unwrap();
    assert_eq!(report.reason(), cqrs_core::StopReason::Host);
}
