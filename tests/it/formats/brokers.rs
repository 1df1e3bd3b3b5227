//! Messages that earlier releases left on each broker can be read. The fixtures hold them as the broker's own
//! protocol shows them.

use std::path::Path;
use std::time::Duration;

#[cfg(feature = "amqp")]
use lapin::options::{BasicGetOptions, BasicPublishOptions, ConfirmSelectOptions};
use serde_json::{Value, json};

use super::program::{self, READ, YEARS, letter};
use crate::support::*;
use crate::transport::brokers::*;

const QUEUE: &str = "formats";

/// A delay that RabbitMQ serves in a single delay queue, whose name ends in these milliseconds.
const ONE_LEVEL: Duration = Duration::from_millis(64 << 12);

fn open(broker: &Broker, lease: &str) -> (App, Trace) {
    let dsn = broker.base(&format!("queue_name={QUEUE}&max_retries=0&redeliver_timeout={lease}"));
    traced(App::builder().only_modules(["it::formats::program"]).transport("async", dsn))
}

/// Reads all messages off the broker. An entry's `place` is its stream, tube or queue.
async fn capture(broker: &Broker, kind: &str) -> Vec<Value> {
    let mut all = Vec::new();
    match kind {
        #[cfg(feature = "redis")]
        "redis" => {
            for place in ["formats", "formats__failed__symfony"] {
                let entries = redis::ask(broker, &format!("XRANGE {place} - +"));
                let lines: Vec<_> = entries.lines().collect();
                all.extend(
                    lines.chunks(3).map(
                        |entry| json!({ "place": place, "field": entry[1], "value": entry[2] }),
                    ),
                );
            }
            let delayed = redis::ask(broker, "ZRANGE formats__queue 0 -1 WITHSCORES");
            let (value, score) = delayed.split_once('\n').unwrap();
            all.push(json!({ "place": "formats__queue", "score": score, "value": value }));
        }
        #[cfg(feature = "beanstalkd")]
        "beanstalkd" => {
            for id in 1..10 {
                let stats = beanstalkd::ask(broker, &format!("stats-job {id}"));
                let stat = |name: &str| {
                    stats.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
                };
                let Some(place) = stat("tube") else { continue };
                let job = beanstalkd::ask(broker, &format!("peek {id}"));
                all.push(json!({ "place": place.trim_matches('"'), "priority": stat("pri"), "delay": stat("delay"), "job": job.lines().nth(1) }));
            }
        }
        #[cfg(feature = "sqs")]
        "sqs" => {
            for place in ["formats", "formats-failed"] {
                let fields = json!({ "QueueUrl": sqs_url(place), "MessageAttributeNames": ["All"], "VisibilityTimeout": 600, "WaitTimeSeconds": 4 });
                while let Some(message) =
                    call_sqs(broker, "ReceiveMessage", &fields)["Messages"].get(0)
                {
                    all.push(json!({ "place": place, "MessageBody": message["Body"], "MessageAttributes": message["MessageAttributes"] }));
                }
            }
        }
        #[cfg(feature = "amqp")]
        "amqp" => {
            let connection = amqp::connect(broker).await;
            let channel = connection.create_channel().await.unwrap();
            for place in
                ["formats", "formats.returned", "formats.failed", "delay_formats_formats_262144"]
            {
                while let Some(got) =
                    channel.basic_get(place.into(), BasicGetOptions::default()).await.unwrap()
                {
                    let (exchange, key) = (got.exchange.as_str(), got.routing_key.as_str());
                    all.push(json!({ "place": place, "exchange": exchange, "key": key, "properties": got.properties, "body": str::from_utf8(&got.data).unwrap() }));
                    got.ack(Default::default()).await.unwrap();
                }
            }
            connection.close(200, "".into()).await.unwrap();
        }
        _ => unreachable!("{kind} is not built"),
    }
    all
}

fn sqs_url(place: &str) -> String {
    format!("http://127.0.0.1/123456789012/{place}")
}

#[cfg(feature = "sqs")]
fn call_sqs(broker: &Broker, action: &str, fields: &Value) -> Value {
    serde_json::from_str(
        sqs::ask(broker, action, &fields.to_string()).split_once("\r\n\r\n").unwrap().1,
    )
    .unwrap()
}

async fn restore(broker: &Broker, kind: &str, entry: &Value) {
    let text = |name: &str| entry[name].as_str().unwrap();
    let place = text("place");
    match kind {
        #[cfg(feature = "redis")]
        "redis" => drop(match entry["score"].as_str() {
            Some(score) => redis::run(broker, ["ZADD", place, score, text("value")]),
            None => redis::run(broker, ["XADD", place, "*", text("field"), text("value")]),
        }),
        #[cfg(feature = "beanstalkd")]
        "beanstalkd" => {
            let (priority, delay, job) = (text("priority"), text("delay"), text("job"));
            beanstalkd::ask(
                broker,
                &format!("use {place}\r\nput {priority} {delay} 60 {}\r\n{job}", job.len()),
            );
        }
        #[cfg(feature = "sqs")]
        "sqs" => {
            call_sqs(broker, "CreateQueue", &json!({ "QueueName": place }));
            let mut fields = entry.clone();
            fields["QueueUrl"] = sqs_url(place).into();
            call_sqs(broker, "SendMessage", &fields);
        }
        #[cfg(feature = "amqp")]
        "amqp" => {
            let connection = amqp::connect(broker).await;
            let channel = connection.create_channel().await.unwrap();
            channel.confirm_select(ConfirmSelectOptions::default()).await.unwrap();
            let properties = serde_json::from_value(entry["properties"].clone()).unwrap();
            let sent = channel.basic_publish(
                text("exchange").into(),
                text("key").into(),
                BasicPublishOptions::default(),
                text("body").as_bytes(),
                properties,
            );
            assert!(sent.await.unwrap().await.unwrap().is_ack());
        }
        _ => unreachable!("{kind} is not built"),
    }
}

async fn write(kind: &'static str, path: &Path) {
    let broker = Broker::new(kind);
    // SQS holds a delay for 15 minutes at most, and here that is over at once.
    let proxy = Proxy::new(broker.port(), Some((r#""DelaySeconds":900"#, r#""DelaySeconds":  0"#)));
    let (app, _) = open(&broker.through(&proxy), "2s");
    program::fill(&app, if kind == "amqp" { ONE_LEVEL } else { YEARS }).await;
    app.close().await;
    std::fs::write(
        path,
        serde_json::to_string_pretty(&capture(&broker, kind).await).unwrap() + "\n",
    )
    .unwrap();
}

async fn opens(kind: &'static str) {
    for fixture in
        super::fixtures(&format!("{kind}.json"), async |path| write(kind, path).await).await
    {
        let broker = Broker::new(kind);
        let (app, trace) = open(&broker, "1m");
        let queue = app.transport("async").unwrap();
        queue.set_up().await.unwrap();
        if kind == "amqp" {
            // Sending a delayed message declares the delay queue that the fixture needs.
            app.command_bus().dispatch_with(letter("unread"), Delay(ONE_LEVEL)).await.unwrap();
            capture(&broker, kind).await;
        }
        for entry in serde_json::from_slice::<Vec<Value>>(&std::fs::read(fixture).unwrap()).unwrap()
        {
            restore(&broker, kind, &entry).await;
        }
        let mut lines = program::work_off(&app, &trace, 3).await;
        lines.sort();
        assert_eq!(lines, READ);
        soon(async || {
            queue
                .counts()
                .await
                .is_ok_and(|counts| [counts.ready, counts.delayed, counts.failed] == [0, 1, 0])
        })
        .await;
    }
}

mod on {
    server_tests! {
        #[cfg(feature = "redis")]
        redis = super::opens("redis"),
        #[cfg(feature = "amqp")]
        amqp = super::opens("amqp"),
        #[cfg(feature = "beanstalkd")]
        beanstalkd = super::opens("beanstalkd"),
        #[cfg(feature = "sqs")]
        sqs = super::opens("sqs"),
    }
}
