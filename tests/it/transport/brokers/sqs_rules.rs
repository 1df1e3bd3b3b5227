//! What AWS documents of SQS. Where moto is more lenient, a gate before it refuses as AWS would.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::time::Instant;

use axum::body::Bytes;
use axum::http::{HeaderMap, StatusCode};
use futures_util::StreamExt;

use super::bad_networks::{claim, packets};
use super::sqs::ask;
use super::*;

/// Forwards to moto each call for whose action `refusal` gives no error code. Returns its port.
async fn gate(
    broker: &Broker,
    refusal: impl Fn(&str) -> Option<&'static str> + Clone + Send + Sync + 'static,
) -> u16 {
    let url = format!("http://127.0.0.1:{}", broker.port());
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let forward = move |headers: HeaderMap, body: Bytes| async move {
        let action = headers["x-amz-target"].to_str().unwrap().trim_start_matches("AmazonSQS.");
        if let Some(code) = refusal(action) {
            return (
                StatusCode::BAD_REQUEST,
                format!(r#"{{"__type": "{code}", "message": "{action}"}}"#),
            );
        }
        let answer = client.post(url).headers(headers).body(body).send().await.unwrap();
        (answer.status(), answer.text().await.unwrap())
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(forward)).into_future());
    port
}

/// The IAM actions in the rows of the manual's table that begin with these words.
fn documented(rows: &[&str]) -> BTreeSet<String> {
    let lines = include_str!("../../../../docs/brokers.md").lines();
    let rows = lines.filter(|line| rows.iter().any(|row| line.starts_with(&format!("| {row}"))));
    let cells = rows.flat_map(|row| row.split('`'));
    cells.filter_map(|word| Some(word.strip_prefix("sqs:")?.to_owned())).collect()
}

async fn the_documented_iam_actions_are_enough_and_each_is_used() {
    let broker = Broker::new("sqs");
    let run = async |rows: &[&str], path: &str, commands: &[&str]| {
        let (allowed, used) = (documented(rows), Arc::new(Mutex::new(BTreeSet::new())));
        let (rights, calls) = (allowed.clone(), Arc::clone(&used));
        let port = gate(&broker, move |action| {
            // A batch call needs the right of its single form.
            let right = action.trim_end_matches("Batch");
            let is_allowed = rights.contains(right);
            calls.lock().unwrap().extend(is_allowed.then(|| right.to_owned()));
            (!is_allowed).then_some("AccessDenied")
        })
        .await;
        let options =
            "sslmode=disable&wait_time=0&max_retries=1&retry_delay=0&failure_transport=failed";
        let shop = shop(&format!("sqs://key:secret@127.0.0.1:{port}/{path}?{options}"))
            .with("CQRS_TRANSPORT_FAILED", "sqlite://failed.db");
        commands.iter().for_each(|command| drop(shop.ok(command)));
        assert_eq!(*used.lock().unwrap(), allowed, "{rows:?}");
    };
    let send = r#"dispatch Work {"id":"a","fails":"no"}"#;
    run(&["to send", "to find", "to create"], "async", &[send]).await;
    run(&["to send"], "123456789012/async", &[send]).await;
    run(&["to work"], "123456789012/async", &["consume --until-empty", "stats"]).await;
}

async fn a_new_queue_gets_its_second() {
    let (broker, created) = (Broker::new("sqs"), Arc::new(Mutex::new(None)));
    let port = gate(&broker, move |action| {
        let mut created = created.lock().unwrap();
        let is_new = created.is_some_and(|at: Instant| at.elapsed() < Duration::from_secs(1));
        if action == "CreateQueue" {
            *created = Some(Instant::now());
        }
        is_new.then_some("QueueDoesNotExist")
    })
    .await;
    open(&broker.dsn_on(port, ""), "async").unwrap().send(&packets(1, 1)).await.unwrap();
}

async fn a_standard_queue_takes_a_group_and_messages_up_to_its_limit() {
    let broker = Broker::new("sqs");
    let (app, _) = broker.app("");
    let tenant = SqsStamp::new().group_id("tenant-7");
    app.command_bus().dispatch_with(note("x".repeat(1_040_000)), tenant).await.unwrap();
    let request =
        r#"{"QueueUrl": "http://127.0.0.1/123456789012/async", "AttributeNames": ["All"]}"#;
    assert!(ask(&broker, "ReceiveMessage", request).contains(r#""MessageGroupId": "tenant-7""#));

    let tenant = cqrs_core::jobs::FairnessKey::new("tenant-8");
    app.command_bus().dispatch_with(note("x"), tenant).await.unwrap();
    assert!(ask(&broker, "ReceiveMessage", request).contains(r#""MessageGroupId": "tenant-8""#));

    // An older queue has a lower limit.
    let queue = open(&broker.base("queue_attributes[MaximumMessageSize]=2048"), "older").unwrap();
    let large = packets(1, 3000);
    let error = queue.send(&large).await.unwrap_err();
    assert_eq!(error.kind(), TransportErrorKind::Permanent);
    assert_has(error, &["`MaximumMessageSize`"]);
    assert_has(queue.check(&large[0]).unwrap_err(), &["the limit is"]);
}

async fn a_long_polled_message_whose_answer_came_too_late_is_left_to_its_new_holder() {
    let (broker, poll) = (Broker::new("sqs"), r#""WaitTimeSeconds":20"#);
    let proxy = Proxy::new(broker.port(), Some((poll, poll)));
    let [slow, other] =
        [proxy.port, broker.port()].map(|port| open(&broker.dsn_on(port, ""), "async").unwrap());
    assert!(slow.receive(Claim::new(1, FOREVER)).await.unwrap().is_empty());
    let take_over = async {
        soon(async || proxy.replaced() > 0).await;
        proxy.stall(true);
        other.send(&packets(1, 1)).await.unwrap();
        soon(async || proxy.has_stalled()).await;
        claim(&*other, 1).await;
        proxy.stall(false);
    };
    let mut arrivals = slow.arrivals();
    tokio::join!(arrivals.next(), take_over);
    assert!(slow.receive(Claim::new(1, FOREVER)).await.unwrap().is_empty());
}

server_tests![
    the_documented_iam_actions_are_enough_and_each_is_used,
    a_new_queue_gets_its_second,
    a_standard_queue_takes_a_group_and_messages_up_to_its_limit,
    a_long_polled_message_whose_answer_came_too_late_is_left_to_its_new_holder,
];
