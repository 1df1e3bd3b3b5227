//! The AMQP transport, on RabbitMQ.

use lapin::options::{BasicGetOptions, BasicPublishOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable};
use lapin::{BasicProperties, Connection};

use super::*;

common_tests!("amqp");

const CLASSIC: &str = "delay[arguments][x-queue-type]=classic";

pub async fn connect(broker: &Broker) -> Connection {
    Connection::connect(&broker.address, Default::default()).await.unwrap()
}

async fn refusal(app: &App, stamp: AmqpStamp) -> String {
    format!(
        "{:#}",
        anyhow::Error::from(app.command_bus().dispatch_with(note("x"), stamp).await.unwrap_err())
    )
}

async fn it_conforms() {
    Broker::own("amqp").conforms("", &[Ability::Age], 8 << 20).await;
}

fn on_quorum_queues() -> Suite {
    let address = Broker::new("amqp").address;
    Suite::new(move |queue| {
        open(&format!("{address}?queues[{queue}][arguments][x-queue-type]=quorum"), queue)
    })
}

async fn it_conforms_on_quorum_queues() {
    let _slow = test_timeout::slow_step();
    let abilities = abilities_but(&[Ability::Age, Ability::OrderingKeys]);
    let report = on_quorum_queues().can(abilities).run().await.unwrap();
    assert!(
        report.skipped().filter(|name| !name.starts_with("keys")).eq(["server_restart", "age"])
    );
}

async fn a_new_quorum_queue_takes_its_first_sends_and_claims_at_once() {
    let suite = || on_quorum_queues().only("competing_consumers").run();
    for report in futures_util::future::join_all([(); 8].map(|()| suite())).await {
        assert_has(report.unwrap(), &["1 passed"]);
    }
}

async fn a_fanout_retries_only_the_queue_that_failed() {
    let broker = Broker::new("amqp");
    let on = |queue: &str| broker.app(&format!("queues[{}{queue}]&retry_delay=10ms", broker.queue));
    let ((a, on_a), (b, on_b)) = (on("A"), on("B"));
    on_b.note("immune");
    b.transport("async").unwrap().set_up().await.unwrap();
    a.command_bus().dispatch(Flaky(2)).await.unwrap();
    assert_eq!((drain(&a).await.retried(), drain(&b).await.handled()), (2, 1));
    assert_eq!((on_a.lines().len(), on_b.count("attempt 1"), on_b.lines().len()), (3, 1, 2));
}

async fn a_replay_goes_only_through_the_queue_that_failed() {
    super::common::a_replay_goes_only_through_the_reader_that_failed("amqp", |name| {
        format!("queues[{name}]")
    })
    .await;
}

async fn headers_always_fit_into_a_frame() {
    let (app, _) = Broker::new("amqp").app("frame_max=4096&max_retries=0");
    app.command_bus().dispatch(Flaky(1)).await.unwrap();
    drain(&app).await;
    assert_eq!(counts(&app).await, [0, 0, 0, 1]);
    assert_has(
        refusal(&app, AmqpStamp::new().header("h", "x".repeat(64 << 10))).await,
        &["move the data"],
    );
}

async fn a_delay_for_a_queue_that_nothing_can_bind_is_refused() {
    let broker = Broker::new("amqp");
    let (app, _) =
        broker.app(&format!("exchange[name]=&queues[{}]&auto_setup=false", broker.queue));
    let stamps = (AmqpStamp::new().routing_key("other"), Delay(FOREVER));
    assert_has(
        app.command_bus().dispatch_with(note("x"), stamps).await.unwrap_err(),
        &["is bound for it"],
    );
}

async fn a_replay_that_fails_leaves_its_messages_listed() {
    let broker = Broker::new("amqp");
    let (app, _) = broker.app("max_retries=0");
    app.command_bus().dispatch(Flaky(1)).await.unwrap();
    drain(&app).await;
    let channel = connect(&broker).await.create_channel().await.unwrap();
    for queue in [broker.queue.clone(), format!("{}.returned", broker.queue)] {
        channel.queue_delete(queue.into(), Default::default()).await.unwrap();
    }

    let (app, _) = broker.app("auto_setup=false");
    let http =
        Http::serve(cqrs_core::dashboard::Dashboard::new(&app).allow_writes().router()).await;
    let one = crate::dashboard::all_rows(&http, "/api/failed").await[0]["place"].clone();
    assert_has(
        crate::dashboard::post(&http, "/api/failed/retry/one", one).await.text,
        &["cannot be changed"],
    );
    assert_has(broker.shop("auto_setup=false").ok("failed show"), &["Flaky"]);
}

async fn consume_picks_among_queues_and_a_replay_goes_to_its_own() {
    let broker = Broker::new("amqp");
    let [a, b] = ["A", "B"].map(|suffix| format!("{}{suffix}", broker.queue));
    let shop = broker
        .shop(&format!("queues[{a}]&queues[{b}]&max_retries=0&failure_transport=failed"))
        .with("CQRS_TRANSPORT_FAILED", "sqlite://failed.db");
    shop.queue([r#""id": "x", "fails": "no""#]);
    shop.ok(&format!("consume --queues {b} --until-empty"));
    assert_eq!((shop.count("start"), shop.counts()[0]), (1, 1));
    shop.touch("fixed");
    shop.ok("failed retry --force");
    for (queue, ended) in [(a, 1), (b, 2)] {
        shop.ok(&format!("consume --queues {queue} --until-empty"));
        assert_eq!(shop.count("end x"), ended);
    }
    assert_has(shop.run("consume --queues C").err, &["has the queue `C`"]);
}

async fn a_thousand_jittered_retries_share_a_few_delay_queues() {
    let broker = Broker::new("amqp");
    let pattern = format!(
        "delay[queue_name_pattern]={}-%25delay%25&delay[exchange_name]=waits",
        broker.queue
    );
    let (app, _) = broker.app(&format!("retry_delay=500ms&retry_jitter=0.9&{pattern}"));
    app.command_bus().dispatch_all((0..1000).map(|_| Flaky(1))).await.unwrap();
    let report = drain(&app).await;
    assert_eq!((report.retried(), report.handled()), (1000, 1000));

    let (connection, mut found) = (connect(&broker).await, Vec::new());
    for millis in 1..=1100 {
        let (channel, name) =
            (connection.create_channel().await.unwrap(), format!("{}-{millis}", broker.queue));
        let look = channel.queue_declare(
            name.into(),
            QueueDeclareOptions::default().passive(),
            FieldTable::default(),
        );
        found.extend(look.await.map(|_| millis));
    }
    assert_eq!(found, [64, 128, 256, 512]);
}

async fn delayed_messages_that_keep_coming_all_arrive() {
    let run = async |kind: &str| {
        let broker = Broker::new("amqp");
        let (app, trace) = broker.app(&format!(
            "queues[{}][arguments][x-queue-type]={kind}&delay[arguments][x-queue-type]={kind}",
            broker.queue
        ));
        let worker = tokio::spawn(app.worker().limit(24).signals([]).run());
        // The messages keep coming for longer than the 10 s after which Symfony lets a delay queue expire.
        for number in 0..24 {
            app.command_bus()
                .dispatch_with(note(number), Delay(Duration::from_millis(500)))
                .await
                .unwrap();
            trace.wait_for(&number.to_string()).await;
        }
        assert_eq!(worker.await.unwrap().unwrap().handled(), 24);
    };
    tokio::join!(run("classic"), run("quorum"));
}

async fn a_full_or_missing_queue_is_the_senders_error() {
    let broker = Broker::new("amqp");
    let limit = format!(
        "queues[{0}][arguments][x-max-length]=2&queues[{0}][arguments][x-overflow]=reject-publish",
        broker.queue
    );
    let (app, trace) = broker.app(&format!("{limit}&retry_delay=0"));
    app.command_bus().dispatch_all([Flaky(1), Flaky(1)]).await.unwrap();
    assert_has(
        refusal(&app, AmqpStamp::new()).await,
        &["transport `async`", "rejected", "x-max-length"],
    );
    assert_eq!((drain(&app).await.handled(), trace.count("attempt 2")), (2, 2));

    let unbound = Broker::new("amqp");
    let (sender, _) = unbound.app("queues=");
    assert_has(refusal(&sender, AmqpStamp::new()).await, &["no queue is bound", &unbound.queue]);
    let (worker, _) = unbound.app("");
    drain(&worker).await;
    sender.command_bus().dispatch(note("x")).await.unwrap();
    assert_eq!(drain(&worker).await.handled(), 1);
}

async fn a_dropped_connection_acknowledges_nothing_by_a_stale_tag() {
    let broker = Broker::new("amqp");
    let proxy = Proxy::new(broker.port(), None);
    let shop = shop(&broker.dsn_on(proxy.port, ""));
    shop.queue([r#""id": "first", "awaits": "go""#]);
    let worker = shop.start("consume");
    until(|| shop.count("start first") == 1);
    proxy.cut();
    // On the new channel, delivery tags start from 1 again.
    until(|| shop.count("start first") == 2);
    shop.queue((0..3).map(|id| format!(r#""id": "later {id}", "awaits": "go on""#)));
    until(|| shop.count("start later") == 3);
    shop.touch("go");
    until(|| worker.err().contains("delivered again"));
    drop(worker);

    shop.touch("go on");
    until(|| shop.counts()[0] >= 3);
    shop.ok("consume --until-empty");
    assert_eq!((shop.count("end later"), shop.counts()), (3, [0; 4]));
}

async fn a_large_claim_keeps_its_order_and_acknowledges_only_what_is_done() {
    let broker = Broker::new("amqp");
    let connect = || open(&broker.base(""), &broker.queue).unwrap();
    let numbers = |all: &[Delivery]| -> Vec<u32> {
        all.iter().map(|one| serde_json::from_slice(&one.packet.body).unwrap()).collect()
    };
    let (app, _) = broker.app("");
    app.command_bus().dispatch_all((0..700).map(Flaky)).await.unwrap();
    let first = connect();
    let claimed = first.receive(Claim::new(500, FOREVER)).await.unwrap();
    assert_eq!(numbers(&claimed), (0..500).collect::<Vec<_>>());
    assert_eq!(counts(&app).await[0], 200);

    let done = claimed.iter().enumerate().filter(|(at, _)| ![100, 499].contains(at)).rev();
    let done: Vec<_> = done.map(|(_, one)| (one.lease.clone(), Verdict::Done)).collect();
    for some in done.rchunks(300) {
        assert!(first.settle(some).await.unwrap().iter().all(|kept| *kept));
    }
    first.close().await;
    let (second, mut left) = (connect(), Vec::new());
    soon(async || {
        left.extend(second.receive(Claim::new(500, FOREVER)).await.unwrap());
        left.len() >= 202
    })
    .await;
    let mut left = numbers(&left);
    left.sort();
    assert_eq!(left, [100].into_iter().chain(499..700).collect::<Vec<_>>());
}

async fn the_stamp_sets_the_routing_key_the_priority_and_headers() {
    let broker = Broker::new("amqp");
    let queue = format!("queues[{}]", broker.queue);
    let topic = format!(
        "exchange[type]=topic&exchange[default_publish_routing_key]=mail.usual&{queue}[binding_keys][]=mail.*&{queue}[binding_keys][]=sms"
    );
    let (app, trace) =
        broker.app(&format!("{topic}&{queue}[arguments][x-max-priority]=5&{CLASSIC}"));
    let (bus, key) = (app.command_bus(), |key| AmqpStamp::new().routing_key(key));
    let (usual, lost, urgent) = tokio::join!(
        bus.dispatch(note("usual")),
        bus.dispatch_with(note("lost"), key("fax")),
        bus.dispatch_with(note("urgent"), key("sms").priority(5))
    );
    assert_eq!([usual.is_ok(), lost.is_ok(), urgent.is_ok()], [true, false, true]);
    bus.dispatch_with(note("late"), (key("mail.late"), Delay(Duration::from_millis(300))))
        .await
        .unwrap();
    app.worker().concurrency(1).until_empty().run().await.unwrap();
    assert_eq!(trace.lines(), ["urgent", "usual", "late"]);
    assert_has(refusal(&app, AmqpStamp::new().routing_key("k".repeat(256))).await, &["255 bytes"]);
    let astray = bus.dispatch_with(note("x"), (key("fax"), Delay(FOREVER))).await.unwrap_err();
    assert_has(format!("{:#}", anyhow::Error::from(astray)), &["it is delayed", "`fax`"]);

    let other = Broker::new("amqp");
    let (app, _) = other.app(&format!(
        "exchange[type]=headers&queues[{}][binding_arguments][region]=eu",
        other.queue
    ));
    app.command_bus()
        .dispatch_with(note("x"), AmqpStamp::new().header("region", "eu"))
        .await
        .unwrap();
    assert_has(
        refusal(&app, AmqpStamp::new().header("region", "us")).await,
        &["no queue is bound"],
    );
}

async fn the_default_exchange_routes_by_the_queues_name() {
    let broker = Broker::new("amqp");
    let (app, trace) = broker.app("exchange[name]=");
    app.command_bus().dispatch(note("now")).await.unwrap();
    app.command_bus()
        .dispatch_with(note("later"), Delay(Duration::from_millis(200)))
        .await
        .unwrap();
    drain(&app).await;
    assert_eq!(trace.lines(), ["now", "later"]);
}

async fn a_foreign_message_fails_with_its_properties_and_never_expires() {
    let broker = Broker::new("amqp");
    let (app, _) = broker.app("");
    drain(&app).await;
    let connection = connect(&broker).await;
    let channel = connection.create_channel().await.unwrap();
    let mut headers = FieldTable::default();
    headers.insert("count".into(), AMQPValue::LongInt(7));
    let properties = BasicProperties::default()
        .with_headers(headers)
        .with_expiration("60000".into())
        .with_reply_to("me".into());
    channel
        .basic_publish(
            broker.queue.as_str().into(),
            "".into(),
            BasicPublishOptions::default(),
            b"\xff",
            properties,
        )
        .await
        .unwrap();
    app.worker().limit(1).signals([]).run().await.unwrap();

    let stored = channel
        .basic_get(format!("{}.failed", broker.queue).into(), BasicGetOptions::default())
        .await
        .unwrap()
        .unwrap();
    let properties = &stored.delivery.properties;
    assert_eq!(
        (&stored.delivery.data[..], properties.expiration(), properties.reply_to()),
        (&b"\xff"[..], &None, &Some("me".into()))
    );
    assert_eq!(properties.headers().as_ref().unwrap().inner()["count"], AMQPValue::LongInt(7));
}

#[tokio::test]
async fn tls_installs_no_crypto_provider_for_the_process() {
    if !in_own_process() {
        return;
    }
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let dsn = format!("amqps://{}?verify=false", listener.local_addr().unwrap());
    let (app, _) = traced(app().transport("async", dsn));
    let handshake = async {
        let (mut client, _) = listener.accept().await.unwrap();
        tokio::io::AsyncReadExt::read_u8(&mut client).await.unwrap()
    };
    let transport = app.transport("async").unwrap();
    const TLS_HANDSHAKE: u8 = 22;
    tokio::select! {
        first = handshake => assert_eq!(first, TLS_HANDSHAKE),
        counts = transport.counts() => panic!("no handshake began: {counts:?}"),
    }
    assert!(rustls::crypto::CryptoProvider::get_default().is_none());
}

async fn tls_and_vhosts_work_and_a_refusal_names_its_cause() {
    let broker = Broker::own("amqp");
    let file = |name| broker.server().file(name);
    let secure = format!(
        "amqps://tester:test-secret@127.0.0.1:{}/other/mail?cert={}&key={}",
        broker.port() + 1,
        file("cert.pem"),
        file("key.pem")
    );
    shop(&format!(
        "{secure}&cacert={}&connection_name=shop-7&heartbeat=3&connect_timeout=5",
        file("ca.pem")
    ))
    .ok("send 1 1");
    shop(&format!("{secure}&verify=false")).ok("send 2 2");
    let on = |path: &str| shop(&format!("{}/{path}", broker.address));
    assert_eq!(["other/mail", "%2f/mail"].map(|path| on(path).counts()[0]), [2, 0]);
    assert_has(std::fs::read_to_string(file("rabbitmq.log")).unwrap(), &["shop-7"]);

    let refusals = [
        (secure, "check the TLS options"),
        (broker.address.replace("test-secret", "hunter2"), "check the user and the password"),
        (format!("{}/nowhere", broker.address), "check the vhost"),
        (
            format!("{}/other/mail?exchange[type]=topic", broker.address),
            "give the DSN the arguments",
        ),
    ];
    for (dsn, advice) in refusals {
        let ended = shop(&dsn).run("dispatch Job 1");
        assert_has(&ended.err, &["transport `async`", advice]);
        assert!(!ended.err.contains("hunter2") && !ended.err.contains("test-secret"), "{ended:?}");
    }
}

async fn a_failure_store_that_is_gone_holds_up_only_the_failure() {
    let broker = Broker::new("amqp");
    let shop = broker.shop("auto_setup=false&max_retries=0");
    broker.shop("").queue([r#""id": "a", "fails": "no""#]);
    let connection = connect(&broker).await;
    let channel = connection.create_channel().await.unwrap();
    channel
        .queue_delete(format!("{}.failed", broker.queue).into(), Default::default())
        .await
        .unwrap();
    shop.ok("send 1 50");
    let ended = shop.run("consume --limit 51");
    assert_has(&ended.err, &["so 1 messages were not settled"]);
    assert_eq!(shop.counts()[0], 1);
}

async fn a_full_queue_that_is_shared_with_symfony_recovers_from_a_crash() {
    let broker = Broker::new("amqp");
    let limit = format!(
        "queues[{0}][arguments][x-max-length]=2&queues[{0}][arguments][x-overflow]=reject-publish",
        broker.queue
    );
    let shop = broker.shop(&format!("layout=symfony&{limit}"));
    shop.queue([r#""id": "a", "awaits": "go""#]);
    let worker = shop.start("consume --concurrency 1");
    until(|| shop.count("start a") == 1);
    shop.ok("send 1 2");
    drop(worker);
    shop.touch("go");
    until(|| shop.counts()[0] == 3);
    shop.ok("consume --concurrency 1 --until-empty");
    assert_eq!((shop.count("end a"), shop.counts()), (1, [0; 4]));
}

/// Since RabbitMQ 4, a quorum queue lets a message with a priority overtake, and expires only its head.
async fn delayed_messages_with_a_priority_hold_up_no_others() {
    let broker = Broker::new("amqp");
    let (app, trace) = broker.app("");
    let (bus, after) = (app.command_bus(), |millis| Delay(Duration::from_millis(millis)));
    let urgent = async |text, millis| {
        bus.dispatch_with(note(text), (AmqpStamp::new().priority(9), after(millis))).await.unwrap()
    };
    let worker = tokio::spawn(app.worker().concurrency(1).limit(21).signals([]).run());
    for _ in 0..10 {
        bus.dispatch_with(note("usual"), after(2048)).await.unwrap();
    }
    urgent("halfway", 1024).await;
    trace.wait_for("halfway").await;
    for _ in 0..10 {
        urgent("urgent", 2048).await;
    }
    worker.await.unwrap().unwrap();
    let mut lines = trace.lines();
    lines.retain(|line| line != "halfway");
    assert_eq!(lines, [["usual"; 10], ["urgent"; 10]].concat());
}

async fn a_delayed_message_keeps_its_priority_and_arguments_keep_their_types() {
    let broker = Broker::new("amqp");
    let arguments = format!("queues[{}][arguments]", broker.queue);
    let (app, trace) =
        broker.app(&format!("{arguments}[x-max-priority]=9&{arguments}[x-queue-version]=2"));
    app.command_bus().dispatch(note("usual")).await.unwrap();
    let stamps = (AmqpStamp::new().priority(7), Delay(Duration::from_millis(1)));
    app.command_bus().dispatch_with(note("urgent"), stamps).await.unwrap();
    soon(async || counts(&app).await[0] == 2).await;
    app.worker().concurrency(1).until_empty().run().await.unwrap();
    assert_eq!(trace.lines(), ["urgent", "usual"]);
}

server_tests![
    delayed_messages_with_a_priority_hold_up_no_others,
    a_delayed_message_keeps_its_priority_and_arguments_keep_their_types,
    it_conforms,
    it_conforms_on_quorum_queues,
    a_new_quorum_queue_takes_its_first_sends_and_claims_at_once,
    a_fanout_retries_only_the_queue_that_failed,
    a_replay_goes_only_through_the_queue_that_failed,
    headers_always_fit_into_a_frame,
    a_delay_for_a_queue_that_nothing_can_bind_is_refused,
    a_replay_that_fails_leaves_its_messages_listed,
    consume_picks_among_queues_and_a_replay_goes_to_its_own,
    a_thousand_jittered_retries_share_a_few_delay_queues,
    delayed_messages_that_keep_coming_all_arrive,
    a_full_or_missing_queue_is_the_senders_error,
    a_dropped_connection_acknowledges_nothing_by_a_stale_tag,
    a_large_claim_keeps_its_order_and_acknowledges_only_what_is_done,
    the_stamp_sets_the_routing_key_the_priority_and_headers,
    the_default_exchange_routes_by_the_queues_name,
    a_foreign_message_fails_with_its_properties_and_never_expires,
    tls_and_vhosts_work_and_a_refusal_names_its_cause,
    a_failure_store_that_is_gone_holds_up_only_the_failure,
    a_full_queue_that_is_shared_with_symfony_recovers_from_a_crash,
];

#[tokio::test]
#[ignore = "needs a server; use tests/run"]
async fn counts_are_right_at_once_after_a_long_listing() {
    let (broker, count) = (Broker::new("amqp"), volume(20_000));
    let (app, _) = broker.app("max_retries=0");
    app.command_bus().dispatch_all((0..count).map(|_| Flaky(9))).await.unwrap();
    drain(&app).await;
    for options in ["", "auto_setup=false"] {
        assert_eq!(broker.shop(options).json("failed show --stats")["total"], count);
        assert_eq!(counts(&app).await, [0, 0, 0, count as u64]);
    }
    assert_eq!(broker.shop("").json("failed remove --all --force")["removed"], count);
}
