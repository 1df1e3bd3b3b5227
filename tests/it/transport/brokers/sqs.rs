//! The Amazon SQS transport, on the emulator moto.

use std::io::{Read, Write};

use super::*;

common_tests!("sqs");

/// One call in SQS's own protocol. moto checks no signature, and reads the region from it.
pub fn ask(broker: &Broker, action: &str, json: &str) -> String {
    let mut socket = std::net::TcpStream::connect(("127.0.0.1", broker.port())).unwrap();
    let request = format!(
        "POST / HTTP/1.0\r\nX-Amz-Target: AmazonSQS.{action}\r\nContent-Type: application/x-amz-json-1.0\r\n\
         Authorization: AWS4-HMAC-SHA256 Credential=test-key/20260101/eu-west-1/sqs/aws4_request\r\nContent-Length: {}\r\n\r\n{json}",
        json.len()
    );
    socket.write_all(request.as_bytes()).unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    answer
}

fn fifo() -> Broker {
    Broker { queue: "async.fifo".into(), ..Broker::new("sqs") }
}

async fn it_conforms() {
    Broker::new("sqs").conforms("", &[Ability::Order, Ability::Age], 180_000).await;
}

async fn fifo_conforms_on_ordering_keys() {
    let broker = Broker::new("sqs");
    let dsn = broker.base("");
    let _slow = test_timeout::slow_step();
    let suite = Suite::new(move |queue| open(&dsn, &format!("{queue}.fifo")));
    let report =
        suite.can([Ability::OrderingKeys, Ability::FailureStore]).only("keys").run().await.unwrap();
    assert_has(report, &["5 passed"]);
}

async fn fifo_sends_nothing_past_a_message_of_its_key_that_was_refused() {
    let broker = fifo();
    // moto refuses the entry for its delay.
    let proxy = Proxy::new(
        broker.port(),
        Some((
            r#""MessageBody":"\"bad-bad-bad-bad-bad-bad\"""#,
            r#""MessageBody":"12345678","DelaySeconds":999"#,
        )),
    );
    let (app, trace) = traced(app().transport("async", broker.dsn_on(proxy.port, "wait_time=1")));
    let bus = app.command_bus();
    let all = [("a", "first"), ("a", "bad-bad-bad-bad-bad-bad"), ("b", "other"), ("a", "behind")];
    let packets = all.map(|(key, text)| {
        let headers =
            [("type", "Note"), ("X-Cqrs-Ordering-Key", key)].map(|(a, b)| (a.into(), b.into()));
        Outgoing::new(Packet::new(headers.into(), format!("{text:?}")), Duration::ZERO)
    });
    app.transport("async").unwrap().send(&packets).await.unwrap_err();
    drain(&app).await;
    assert_eq!(["first", "other", "behind"].map(|text| trace.count(text)), [1, 1, 0]);

    let both = (OrderingKey::new("a"), SqsStamp::new().group_id("b"));
    assert_has(bus.dispatch_with(note("x"), both).await.unwrap_err(), &["take `group_id` out"]);
}

async fn a_long_delay_is_served_in_parts_and_never_early() {
    let broker = Broker::new("sqs");
    // The proxy turns SQS's longest delay, 15 minutes, into none.
    let proxy = Proxy::new(broker.port(), Some((r#""DelaySeconds":900"#, r#""DelaySeconds":  0"#)));
    let (app, trace) = traced(app().transport("async", broker.dsn_on(proxy.port, "")));
    app.command_bus().dispatch_with(note("late"), Delay(Duration::from_secs(3600))).await.unwrap();

    // This message has only the last 2 s of a long delay left.
    let due = std::time::UNIX_EPOCH.elapsed().unwrap() + Duration::from_secs(2);
    let headers = [("type", "Note".into()), ("X-Cqrs-Due", due.as_millis().to_string())]
        .map(|(name, value)| (name.into(), value));
    let nearly = Outgoing::new(Packet::new(headers.into(), r#""due""#), Duration::ZERO);
    app.transport("async").unwrap().send(&[nearly]).await.unwrap();
    app.worker().limit(1).signals([]).run().await.unwrap();
    assert!(std::time::UNIX_EPOCH.elapsed().unwrap() >= due && proxy.replaced() > 2);
    assert_eq!((trace.lines(), counts(&app).await.iter().sum()), (vec!["due".into()], 1_u64));
}

async fn a_long_poll_ends_before_a_dead_workers_messages_come_back() {
    let (broker, half) = (Broker::new("sqs"), r#""WaitTimeSeconds":3"#);
    let proxy = Proxy::new(broker.port(), Some((half, half)));
    let (app, _) =
        traced(app().transport("async", broker.dsn_on(proxy.port, "redeliver_timeout=6s")));
    tokio::spawn(app.worker().signals([]).run());
    soon(async || proxy.replaced() > 0).await;
}

async fn a_lease_that_ran_out_while_its_answer_was_on_the_way_counts_as_lost() {
    let broker = Broker::new("sqs");
    let proxy = Proxy::new(broker.port(), None);
    let [slow, other] =
        [proxy.port, broker.port()].map(|port| open(&broker.dsn_on(port, ""), "async").unwrap());
    let packet = Packet::new([("type".into(), "Job".into())].into(), "1");
    slow.send(&[Outgoing::new(packet, Duration::ZERO)]).await.unwrap();
    assert!(!slow.is_empty().await.unwrap());

    proxy.stall(true);
    let take_over = async {
        soon(async || proxy.has_stalled()).await;
        soon(async || other.receive(Claim::new(1, FOREVER)).await.unwrap().len() == 1).await;
        proxy.stall(false);
    };
    let (stale, ()) = tokio::join!(slow.receive(Claim::new(1, Duration::from_secs(1))), take_over);
    let lease = stale.unwrap().remove(0).lease;
    assert_eq!(slow.settle(&[(lease, Verdict::Done)]).await.unwrap(), [false]);
    assert_eq!(other.counts().await.unwrap().in_flight, 1);
}

async fn one_entry_of_a_batch_fails_alone() {
    let broker = Broker::new("sqs");
    let proxy = Proxy::new(broker.port(), Some((r#""DelaySeconds":777"#, r#""DelaySeconds":999"#)));
    let (app, _) = traced(app().transport("async", broker.dsn_on(proxy.port, "")));
    let bus = app.command_bus();
    let send = |seconds| bus.dispatch_with(note(seconds), Delay(Duration::from_secs(seconds)));
    let outcomes = futures_util::future::join_all([0, 0, 777, 0].map(send)).await;
    assert_eq!(outcomes.iter().map(Result::is_ok).collect::<Vec<_>>(), [true, true, false, true]);
    assert_eq!(counts(&app).await, [3, 0, 0, 0]);
}

async fn fifo_runs_identical_messages_twice_and_retries_in_place() {
    let broker = fifo();
    let (app, trace) = broker
        .app("wait_time=1&retry_delay=1s&retry_jitter=0&queue_attributes[ContentBasedDeduplication]=true");
    app.command_bus().dispatch_all([Flaky(1), Flaky(1)]).await.unwrap();
    app.command_bus().dispatch(note("behind")).await.unwrap();
    drain(&app).await;
    assert_eq!(trace.lines(), ["attempt 1", "attempt 2", "attempt 1", "attempt 2", "behind"]);
}

async fn fifo_takes_its_ids_from_the_stamp_and_refuses_a_delay() {
    let broker = fifo();
    let (app, trace) = broker.app("retry_delay=1h");
    let (bus, group) = (app.command_bus(), |id| SqsStamp::new().group_id(id));
    bus.dispatch_with(Flaky(9), group("stuck")).await.unwrap();
    bus.dispatch_with(note("blocked"), group("stuck")).await.unwrap();
    for text in ["once", "dropped"] {
        bus.dispatch_with(note(text), group("free").deduplication_id("one")).await.unwrap();
    }
    app.worker().limit(2).signals([]).run().await.unwrap();
    assert_eq!(
        (trace.count("once"), trace.count("attempt 1"), counts(&app).await.iter().sum()),
        (1, 1, 2_u64)
    );

    let delayed = bus.dispatch_with(note("x"), Delay(Duration::from_secs(1))).await.unwrap_err();
    assert_has(format!("{:#}", anyhow::Error::from(delayed)), &["FIFO queue cannot delay"]);
}

async fn fifo_counts_attempts_across_processes_and_a_replay_is_not_swallowed() {
    let broker = fifo();
    let shop = broker.shop("max_retries=2&retry_delay=0");
    shop.queue([r#""id": "a", "fails": "no""#]);
    (0..3).for_each(|_| drop(shop.ok("consume --limit 1")));
    assert_eq!((shop.count("start a from async attempt 3"), shop.counts()), (1, [0, 0, 0, 1]));
    shop.touch("fixed");
    shop.ok("failed retry --force");
    shop.ok("consume --until-empty");
    assert_eq!((shop.count("end a"), shop.counts()), (1, [0; 4]));
}

async fn failures_go_to_the_database_or_else_start_up_warns() {
    let (broker, database) = (Broker::new("sqs"), Database::new("sqlite").await);
    let logs = Logs::capture();
    broker.app("");
    assert_has(logs.lines().concat(), &["SQS deletes failed messages after 14 days"]);

    // Without its table `effects`, the handler fails.
    let shop = Shop::ledger(&database.dsn("")).with("CQRS_TRANSPORT", &broker.dsn("max_retries=0"));
    shop.ok("dispatch Record 1");
    assert!(!shop.run("consume --until-empty").err.contains("14 days"));
    assert_has(shop.ok("failed show"), &["Record", "effects"]);
    assert_eq!(shop.json("stats")["transports"]["async.failed"]["failed"], 1);
    assert!(!ask(&broker, "ListQueues", "{}").contains("failed"));
}

async fn a_message_that_is_too_large_to_retry_goes_to_the_failure_transport() {
    let broker = Broker::new("sqs");
    broker.shop("").queue([format!(r#""id": "{}", "fails": "no""#, "x".repeat(20_000))]);
    let shop = broker
        .shop("max_message_size=20150&failure_transport=failed")
        .with("CQRS_TRANSPORT_FAILED", "sqlite://failed.db");
    shop.ok("consume --until-empty");
    assert_eq!(
        (shop.count("start"), &shop.json("stats")["transports"]["failed"]["failed"]),
        (1, &1.into())
    );
}

async fn failures_of_another_accounts_queue_are_found_in_the_signers() {
    let broker = Broker::new("sqs");
    broker.shop("").queue([r#""id": "a", "fails": "no""#]);
    // moto has only one account, so the proxy makes the failure queue seem absent from the owner's.
    let proxy =
        Proxy::new(broker.port(), Some((r#"-failed","QueueOwner"#, r#"-absent","QueueOwner"#)));
    let shop = shop(&broker.dsn_on(proxy.port, "account=123456789012&max_retries=0"));
    shop.ok("consume --until-empty");
    assert_eq!((shop.counts(), proxy.replaced() > 0), ([0, 0, 0, 1], true));
}

async fn the_options_reach_the_server() {
    let broker = Broker::new("sqs");
    let options = "queue_attributes[MaximumMessageSize]=4096&queue_tags[team]=mail&visibility_timeout=30&wait_time=1&buffer_size=3&poll_timeout=0.2";
    broker.shop(options).ok("send 1 5");
    let url = r#""QueueUrl": "http://127.0.0.1/123456789012/async""#;
    assert_has(
        ask(&broker, "GetQueueAttributes", &format!(r#"{{{url}, "AttributeNames": ["All"]}}"#)),
        &["4096", "1209600"],
    );
    assert_has(ask(&broker, "ListQueueTags", &format!("{{{url}}}")), &["team", "mail"]);

    let rest = format!(
        "endpoint=http://127.0.0.1:{}&access_key=k&secret_key=s&session_token=t",
        broker.port()
    );
    let ready = |dsn: String| shop(&dsn).counts()[0];
    assert_eq!(ready(format!("https://sqs.eu-west-1.amazonaws.com/123456789012/async?{rest}")), 5);
    assert_eq!(ready(format!("sqs://default/async?account=123456789012&{rest}")), 5);
    assert_eq!(ready(format!("sqs://default/async?region=us-east-2&{rest}")), 0);
    assert_has(
        shop(&format!("sqs://default/123456789012/other?{rest}")).run("stats").err,
        &["`other`", "does not exist"],
    );

    let by_environment = shop(&format!("sqs://127.0.0.1:{}?sslmode=disable", broker.port()));
    assert_eq!(
        by_environment.with("AWS_ACCESS_KEY_ID", "k").with("AWS_SECRET_ACCESS_KEY", "s").counts()
            [0],
        5
    );
}

async fn a_part_of_a_delay_that_a_stopping_worker_gives_back_goes_on_waiting() {
    let broker = Broker::new("sqs");
    let shop = broker.shop("");
    shop.queue([r#""id": "a", "awaits": "go""#]);
    let worker = shop.start("consume");
    until(|| shop.count("start a") == 1);
    worker.signal(Signal::TERM);
    let due = (std::time::UNIX_EPOCH.elapsed().unwrap() + 100 * FOREVER).as_millis();
    let headers = [("type".into(), "Job".into()), ("X-Cqrs-Due".into(), due.to_string())];
    let queue = open(&broker.dsn(""), "async").unwrap();
    queue.send(&[Outgoing::new(Packet::new(headers.into(), "1"), Duration::ZERO)]).await.unwrap();
    soon(async || queue.counts().await.unwrap().delayed == 1).await;
    shop.touch("go");
    assert_eq!((worker.wait().code, shop.count("1")), (Some(0), 0));
}

async fn fifo_dead_letters_a_poison_message() {
    let broker = fifo();
    let shop = broker.shop("max_retries=0&visibility_timeout=1&wait_time=1");
    shop.queue([r#""id": "killer", "aborts": true"#, r#""id": "behind""#]);
    let deaths = (0..12).take_while(|_| shop.run("consume --until-empty").code.is_none()).count();
    assert!(
        deaths < 12 && shop.count("end behind") > 0 && shop.counts() == [0, 0, 0, 1],
        "{deaths}"
    );
}

server_tests![
    it_conforms,
    fifo_conforms_on_ordering_keys,
    fifo_sends_nothing_past_a_message_of_its_key_that_was_refused,
    a_long_delay_is_served_in_parts_and_never_early,
    a_long_poll_ends_before_a_dead_workers_messages_come_back,
    a_lease_that_ran_out_while_its_answer_was_on_the_way_counts_as_lost,
    one_entry_of_a_batch_fails_alone,
    fifo_runs_identical_messages_twice_and_retries_in_place,
    fifo_takes_its_ids_from_the_stamp_and_refuses_a_delay,
    fifo_counts_attempts_across_processes_and_a_replay_is_not_swallowed,
    failures_go_to_the_database_or_else_start_up_warns,
    a_message_that_is_too_large_to_retry_goes_to_the_failure_transport,
    failures_of_another_accounts_queue_are_found_in_the_signers,
    the_options_reach_the_server,
    a_part_of_a_delay_that_a_stopping_worker_gives_back_goes_on_waiting,
    fifo_dead_letters_a_poison_message,
];
